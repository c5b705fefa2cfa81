project(
  'keller-gateway', 'c',
  version: '1.0.0',
  meson_version: '>= 0.63',
  default_options: ['c_std=c11', 'warning_level=3', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DGATEWAY_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wcast-qual', '-Wconversion', '-Wdouble-promotion', '-Wformat=2', '-Wmissing-prototypes',
    '-Wshadow', '-Wstrict-prototypes', '-Wundef', '-Wvla', '-Wwrite-strings',
  ),
  language: 'c',
)

root = include_directories('.')
libm = cc.find_library('m', required: false)
threads = dependency('threads')

subdir('keller')
subdir('mapping')
if not get_option('portable_only')
  subdir('gateway')
  program = executable('keller-gateway', 'gateway/main.c', dependencies: gateway, install: true)
  subdir('conf')
endif
subdir('tests')
