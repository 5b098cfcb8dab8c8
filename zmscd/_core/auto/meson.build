tuned_kernels += {'bank': files('bank.pyx'), 'mixture': files('mixture.pyx'), 'screen': files('screen.pyx')}
tuned_dependencies += {'mixture': numpy_random}
py.extension_module('rows', translator.process('rows.pyx'), override_options: ['optimization=0'],
  install: true, subdir: 'zmscd/_core/auto')
py.install_sources('bank.pyi', 'mixture.pyi', 'rows.pyi', 'screen.pyi', subdir: 'zmscd/_core/auto')
