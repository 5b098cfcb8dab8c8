foreach name, source : tuned_sources
  py.extension_module(name, source, c_args: kernel_args + instruction_args['avx2'],
    dependencies: tuned_dependencies.get(name, []), include_directories: kernel_headers,
    install: true, subdir: 'zmscd/_core/avx2')
endforeach
