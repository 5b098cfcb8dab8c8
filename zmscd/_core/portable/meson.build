foreach name : tuned_kernels
  py.extension_module(name, tuned_sources[name], c_args: kernel_args + instruction_args,
    include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/portable')
endforeach
