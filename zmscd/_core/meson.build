cc = meson.get_compiler('c')
kernel_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math', '-Wno-unused-function')
kernel_headers = include_directories('.')

plain_kernels = [
  'codes',
  'standard',
  'pointwise',
]
# These are built once per instruction set, each into the folder of that name.
tuned_kernels = [
  'ef_filter',
  'ef_sandwich',
  'ef_solver',
  'predictive',
  'grid',
]

foreach name : plain_kernels
  py.extension_module(name, name + '.pyx', c_args: kernel_args, install: true, subdir: 'zmscd/_core')
endforeach
foreach name : plain_kernels + tuned_kernels
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core')
endforeach

# The samplers draw from NumPy's C distributions, which NumPy ships as a static library.
numpy_folder = run_command(py, '-c', 'import numpy; print(numpy.__path__[0])', check: true).stdout().strip()
numpy_random = declare_dependency(
  compile_args: ['-I' + numpy_folder / '_core/include', '-DNPY_NO_DEPRECATED_API=NPY_2_0_API_VERSION'],
  dependencies: [
    cc.find_library('npyrandom', dirs: numpy_folder / 'random/lib'),
    cc.find_library('npymath', dirs: numpy_folder / '_core/lib'),
    cc.find_library('m', required: false),
  ],
)
py.extension_module('sampling', 'sampling.pyx', c_args: kernel_args, dependencies: numpy_random,
  install: true, subdir: 'zmscd/_core')
py.install_sources('sampling.pyi', '__init__.py', subdir: 'zmscd/_core')

# Cython translates each tuned kernel once; only the C compiler runs for every instruction set.
cython = meson.get_compiler('cython').cmd_array()
tuned_sources = {}
foreach name : tuned_kernels
  tuned_sources += {name: custom_target(input: name + '.pyx', output: name + '.c', depfile: name + '.c.dep',
    command: [cython, '--depfile', '--fast-fail', cython_directives, '@INPUT@', '-o', '@OUTPUT@'])}
endforeach

instruction_sets = {'portable': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  instruction_sets += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx512f', '-mavx512dq', '-mavx2', '-mfma']}
endif
foreach instruction_set, instruction_args : instruction_sets
  subdir(instruction_set)
endforeach
