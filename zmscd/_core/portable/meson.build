# Beside a wider set these serve only very old processors, so a quicker install matters more.
portable_options = instruction_sets.length() > 1 and get_option('optimization') == '3' ? ['optimization=2'] : []
foreach name, source : tuned_sources
  py.extension_module(name, source, c_args: kernel_args + instruction_args['portable'],
    override_options: portable_options, dependencies: tuned_dependencies.get(name, []),
    include_directories: kernel_headers, install: true, subdir: 'zmscd/_core/portable')
endforeach
