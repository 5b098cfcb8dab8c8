tuned_kernels += {'bank': files('bank.pyx'), 'mixture': files('mixture.pyx'), 'screen': files('screen.pyx')}
# Copies of a formula on two paths may be fused differently, and a series' last bit would then depend on
# which path its neighbours in the vector have chosen.
one_copy = declare_dependency(
  compile_args: cc.get_supported_arguments('-fno-thread-jumps', '-fno-unswitch-loops', '-fno-split-paths'))
tuned_dependencies += {'bank': one_copy, 'mixture': [one_copy, numpy_random], 'screen': one_copy}
py.extension_module('rows', translator.process('rows.pyx'), override_options: ['optimization=0'],
  install: true, subdir: 'zmscd/_core/auto')
py.install_sources('bank.pyi', 'mixture.pyi', 'rows.pyi', 'screen.pyi', subdir: 'zmscd/_core/auto')
