float:
  any: &entries
    - name: navindex
      module: navindex_adapters.ann_benchmarks
      constructor: VibeNavindex
      singularity_image: navindex
      base_args: ['@metric']
      disabled: false
      ood: true
      run_groups:
        hybrid:
          args:
            alpha: [1.0]
            certify: [true, false]
          query_args:
            beam: [20, 30, 45, 70, 100, 150, 220, 330, 500, 800, 1200]
uint8:
  euclidean: *entries
int8:
  cosine: *entries
