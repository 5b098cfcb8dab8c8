project(
  'zmscd', 'c',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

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
