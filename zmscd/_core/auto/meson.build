tuned_kernels += {'bank': files('bank.pyx'), 'screen': files('screen.pyx')}
py.extension_module('mixture', translator.process('mixture.pyx'), c_args: kernel_args,
  dependencies: numpy_random, include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/auto')
py.extension_module('rows', translator.process('rows.pyx'), override_options: ['optimization=0'],
  install: true, subdir: 'zmscd/_core/auto')
py.install_sources('bank.pyi', 'mixture.pyi', 'rows.pyi', 'screen.pyi', subdir: 'zmscd/_core/auto')
