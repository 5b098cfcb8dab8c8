tuned_kernels += {'bank': files('bank.pyx')}
py.extension_module('mixture', translator.process('mixture.pyx'), c_args: kernel_args,
  dependencies: numpy_random, include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/auto')
# Cython writes each literal as a double, and the conversions would take a third of the screen's time.
py.extension_module('screen', translator.process('screen.pyx'),
  c_args: kernel_args + cc.get_supported_arguments('-fsingle-precision-constant'),
  include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/auto')
py.extension_module('rows', translator.process('rows.pyx'), override_options: ['optimization=0'],
  install: true, subdir: 'zmscd/_core/auto')
py.install_sources('bank.pyi', 'mixture.pyi', 'rows.pyi', 'screen.pyi', subdir: 'zmscd/_core/auto')
