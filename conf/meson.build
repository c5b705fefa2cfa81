prefix = get_option('prefix')
configuration_directory = prefix / get_option('sysconfdir') / 'keller-gateway'
# Administrators look for a service's configuration in /etc, wherever its program is.
if prefix == '/usr/local' and get_option('sysconfdir') == 'etc'
  configuration_directory = '/etc/keller-gateway'
endif
doc_directory = get_option('datadir') / 'doc' / 'keller-gateway'

configure_file(
  input: 'keller-gateway.service.in',
  output: 'keller-gateway.service',
  configuration: {
    'PROGRAM': prefix / get_option('bindir') / 'keller-gateway',
    'CONFIGURATION': configuration_directory / 'gateway.conf',
  },
  install_dir: get_option('system_libdir') / 'systemd/system',
)
install_data('sysusers', rename: 'keller-gateway.conf', install_dir: 'lib/sysusers.d')
install_data('completion.bash', rename: 'keller-gateway',
             install_dir: get_option('datadir') / 'bash-completion/completions')
install_man('keller-gateway.1')
install_data('gateway.conf', 'plant.conf', 'prometheus.yml', 'prometheus-alerts.yml',
             install_dir: doc_directory / 'examples')
install_subdir('../docs', install_dir: doc_directory, strip_directory: true)
meson.add_install_script('install-if-absent', files('gateway.conf'), configuration_directory)
