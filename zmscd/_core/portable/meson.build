foreach name, source : tuned_sources
  py.extension_module(name, source, c_args: kernel_args + instruction_args['portable'],
    include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/portable')
endforeach
