tuned_kernels += {'misfit': files('misfit.pyx')}
py.install_sources('misfit.pyi', subdir: 'zmscd/_core/misfit')
