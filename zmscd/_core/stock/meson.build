foreach name : ['orders', 'textbook']
  py.extension_module(name, translator.process(name + '.pyx'), c_args: kernel_args,
    install: true, subdir: 'zmscd/_core/stock')
  py.install_sources(name + '.pyi', subdir: 'zmscd/_core/stock')
endforeach
