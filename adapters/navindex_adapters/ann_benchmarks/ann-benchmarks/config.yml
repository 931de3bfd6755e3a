float:
  any:
    - name: navindex
      module: navindex_adapters.ann_benchmarks
      constructor: Navindex
      docker_tag: ann-benchmarks-navindex
      base_args: ['@metric']
      disabled: false
      run_groups:
        hybrid:
          args: [[1.0], [true, false]]  # alpha, certify
          query_args: [[4, 6, 10, 15, 22, 32, 48, 72, 110, 160, 240, 400, 800]]
