foreach name : ['predictive']
  tuned_kernels += {name: files(name + '.pyx')}
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core/forecast')
endforeach
# The tables of rough.pxd have no room for more.
tuned_dependencies += {'predictive': declare_dependency(compile_args: '-DAT_MOST_8_FLOATS')}
