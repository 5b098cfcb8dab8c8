cc = meson.get_compiler('c')
kernel_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math')
kernel_headers = include_directories('.')

plain_kernels = [
  'codes',
]
# These are built once per instruction set, each into the folder of that name.
tuned_kernels = [
]

foreach name : plain_kernels
  py.extension_module(name, name + '.pyx', c_args: kernel_args, install: true, subdir: 'zmscd/_core')
endforeach
foreach name : plain_kernels + tuned_kernels
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core')
endforeach
py.install_sources('__init__.py', subdir: 'zmscd/_core')

instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mavx512dq', '-mavx2', '-mfma']}
endif
foreach instruction_set, instruction_args : instruction_sets
  subdir(instruction_set)
endforeach
