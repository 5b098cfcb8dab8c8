project(
  'zmscd',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

# The kernels are written in GNU C, for its vector types.
windows = host_machine.system() == 'windows'
if windows
  remedy = ('Install GCC for the UCRT (in MSYS2: pacman -S mingw-w64-ucrt-x86_64-gcc), put its bin folder on the '
    + 'PATH, set the environment variable CC to gcc, and install zmscd again. See docs/platforms.md.')
else
  remedy = 'Install GCC or Clang, and name it in the environment variable CC. See docs/platforms.md.'
endif
if not add_languages('c', native: false, required: false)
  error('zmscd needs a C compiler, and found none that works. ' + remedy)
endif
cc = meson.get_compiler('c')
if windows ? cc.get_id() != 'gcc' : cc.get_define('__GNUC__') == ''
  error('zmscd cannot be built with the compiler @0@. @1@'.format(cc.get_id(), remedy))
endif
if windows
  if host_machine.cpu_family() != 'x86_64' or not cc.has_header_symbol('stdlib.h', '_UCRT')
    error('This GCC does not build for x86-64 and the UCRT, the C library that Python uses. ' + remedy)
  endif
  # GCC takes the stack to be aligned for AVX, which on Windows it is not (GCC's bug 54412).
  unaligned_moves = '-Wa,-muse-unaligned-vector-move'
  if not cc.has_argument(unaligned_moves)
    error('The assembler of this GCC is older than binutils 2.38. ' + remedy)
  endif
  add_project_arguments(unaligned_moves, language: 'c')
  add_project_link_arguments('-static', language: 'c')  # so that a wheel needs none of GCC's DLLs
endif

py = import('python').find_installation(pure: false)

checked = get_option('bounds_checks')
cython_directives = [
  '-Xlanguage_level=3', '-Xcdivision=True', '-Xwraparound=False', '-Xbinding=False',
  '-Xauto_pickle=False', '--shared=zmscd._core._cyutility',
  '-Xboundscheck=@0@'.format(checked ? 'True' : 'False'),
  '-Xinitializedcheck=@0@'.format(checked ? 'True' : 'False'),
]

install_subdir('zmscd', install_dir: py.get_install_dir(), exclude_directories: ['_core', '__pycache__'])
subdir('zmscd/_core')
