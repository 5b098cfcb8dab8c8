kernel_args = cc.get_supported_arguments('-fno-math-errno', '-fno-trapping-math', '-Wno-unused-function')
kernel_headers = include_directories('.')

instruction_args = {
  'portable': [],
  'avx2': ['-mavx2', '-mfma'],
  'avx512': ['-mavx512f', '-mavx512dq', '-mavx2', '-mfma'],
}
instruction_sets = ['portable']
if host_machine.cpu_family() == 'x86_64'
  instruction_sets = get_option('instruction_sets')
endif

# Meson could run Cython itself, but Python's garbage collector would then take 40% of its time.
cython = [
  '-P', '-c',
  'import atexit, gc, runpy; gc.disable(); atexit.register(gc.freeze); '
  + 'runpy.run_module("cython", run_name="__main__")',
]
translation = [cython, '--depfile', '--fast-fail', cython_directives, '@INPUT@', '-o', '@OUTPUT@']
translator = generator(py, arguments: translation, output: '@BASENAME@.c', depfile: '@BASENAME@.c.dep')

# Cython's own code for memoryviews is compiled once, instead of into every kernel.
utilities = custom_target(output: '_cyutility.c', command: [py, cython, '-3', '--generate-shared=@OUTPUT@'])
py.extension_module('_cyutility', utilities, override_options: ['optimization=1'],
  install: true, subdir: 'zmscd/_core')

py.extension_module('codes', translator.process('codes.pyx'), override_options: ['optimization=0'],
  c_args: ['-DBUILT_SETS="@0@"'.format(' '.join(instruction_sets))], install: true, subdir: 'zmscd/_core')
py.install_sources('__init__.py', '_cyutility.pyi', 'codes.pyi', 'sampling.pyi', subdir: 'zmscd/_core')

foreach name : ['columns', 'groups', 'standard', 'pointwise']
  py.extension_module(name, translator.process(name + '.pyx'), c_args: kernel_args,
    install: true, subdir: 'zmscd/_core')
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core')
endforeach

# The samplers draw from NumPy's C distributions, which NumPy ships as a static library.
numpy_folder = meson.get_external_property('numpy_folder', '')  # a cross build names that of its target
if numpy_folder == ''
  numpy_folder = run_command(py, '-c', 'import numpy; print(numpy.__path__[0])', check: true).stdout().strip()
endif
numpy_random = declare_dependency(
  compile_args: ['-I' + numpy_folder / '_core/include', '-DNPY_NO_DEPRECATED_API=NPY_2_0_API_VERSION'],
  dependencies: [
    cc.find_library('npyrandom', dirs: numpy_folder / 'random/lib'),
    cc.find_library('npymath', dirs: numpy_folder / '_core/lib'),
    cc.find_library('m', required: false),
  ],
)
py.extension_module('sampling', translator.process('sampling.pyx'), c_args: kernel_args,
  dependencies: numpy_random, install: true, subdir: 'zmscd/_core')

subdir('stock')

# Each of these folders names its kernels that are built once for each instruction set.
tuned_kernels = {}
tuned_dependencies = {}
foreach folder : ['alarms', 'auto', 'ef', 'exact', 'forecast', 'misfit']
  subdir(folder)
endforeach

# Cython translates each of them once; only the C compiler runs for every instruction set.
tuned_sources = {}
foreach name, source : tuned_kernels
  tuned_sources += {name: custom_target(input: source, output: name + '.c', depfile: name + '.c.dep',
    command: [py, translation])}
endforeach
foreach instruction_set : instruction_sets
  subdir(instruction_set)
endforeach
