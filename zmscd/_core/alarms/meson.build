tuned_kernels += {'watch': files('watch.pyx')}
py.install_sources('watch.pyi', subdir: 'zmscd/_core/alarms')
