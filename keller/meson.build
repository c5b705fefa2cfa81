# These need nothing but the C library.
keller_portable_sources = files(
  'calendar.c', 'change.c', 'channel.c', 'clock.c', 'device.c', 'directory.c', 'family.c',
  'frame.c', 'logger.c', 'names.c', 'operation.c', 'page.c', 'status.c', 'text.c', 'trace.c',
  'transcript.c',
)
keller_line_sources = files(
  'drain.c', 'endpoint.c', 'line.c', 'line_console.c', 'line_direction.c', 'line_mode.c',
  'line_refusal.c', 'line_tcp.c', 'line_tty.c', 'master.c', 'wire.c',
  'foreign.c', 'ledger.c', 'master_foreign.c', 'pacing.c', 'repertoire.c', 'line_stream.c',
  'telnet.c',
)

if get_option('portable_only')
  keller = declare_dependency(
    link_with: static_library('keller', keller_portable_sources, include_directories: root),
    include_directories: root,
    dependencies: libm,
  )
  subdir_done()
endif

serialport = dependency('libserialport')
libkeller = static_library(
  'keller', keller_portable_sources, keller_line_sources,
  include_directories: root,
  dependencies: [serialport, threads, libm],
  install: true,
)
keller = declare_dependency(
  link_with: libkeller, include_directories: root, dependencies: [serialport, threads, libm],
)

install_headers(
  'bytes.h', 'calendar.h', 'change.h', 'channel.h', 'clock.h', 'device.h', 'directory.h',
  'family.h', 'frame.h', 'line.h', 'link.h', 'logger.h', 'master.h', 'names.h', 'operation.h',
  'page.h', 'status.h', 'text.h', 'trace.h', 'transcript.h', 'wire.h',
  subdir: 'keller',
)
import('pkgconfig').generate(libkeller, description: 'Master for KELLER devices on RS485')

keller_sim = declare_dependency(
  link_with: static_library(
    'keller-sim',
    files(
      'sim/bus.c', 'sim/control.c', 'sim/device.c', 'sim/measure.c', 'sim/modbus.c', 'sim/model.c',
      'sim/native.c', 'sim/port.c', 'sim/recorder.c', 'sim/settings.c', 'sim/traffic.c',
      'sim/foreign.c',
      'sim/replay.c', 'report/reader.c', 'report/report.c', 'report/writer.c',
      'sim/echo_filter.c', 'sim/framer.c',
    ),
    dependencies: keller,
  ),
  dependencies: keller,
)
