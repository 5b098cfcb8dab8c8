foreach name : ['ef_filter', 'ef_sandwich', 'ef_solver']
  tuned_kernels += {name: files(name + '.pyx')}
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core/ef')
endforeach
