foreach name : ['predictive']
  tuned_kernels += {name: files(name + '.pyx')}
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core/forecast')
endforeach
