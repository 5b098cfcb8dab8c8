# Only these gain enough to pay for their time in an install. The others are taken from the AVX2 build.
assert('avx2' in instruction_sets, 'The instruction set avx512 needs avx2 beside it.')
foreach name : ['bank', 'ef_solver', 'grid', 'mixture', 'predictive', 'screen']
  py.extension_module(name, tuned_sources[name], c_args: kernel_args + instruction_args['avx512'],
    dependencies: tuned_dependencies.get(name, []), include_directories: kernel_headers,
    install: true, subdir: 'zmscd/_core/avx512')
endforeach
