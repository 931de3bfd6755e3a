float:
  any:
    - name: navindex
      module: navindex_adapters.ann_benchmarks
      constructor: Navindex
      singularity_image: navindex
      base_args: ['@metric']
      disabled: false
      run_groups:
        hybrid:
          args:
            alpha: [1.0]
            certify: [true, false]
          query_args:
            beam: [20, 30, 45, 70, 100, 150, 220, 330, 500, 800, 1200]
