py.install_sources('__init__.py', 'columns.pyi', subdir: 'zmscd/_scan')
py.extension_module('columns', 'columns.pyx', subdir: 'zmscd/_scan', install: true)
