mapping = declare_dependency(
  link_with: static_library(
    'mapping',
    files(
      'encoding.c', 'items.c', 'native.c', 'read.c', 'snapshot.c', 'table.c', 'tags.c', 'write.c',
    ),
    dependencies: keller,
  ),
  dependencies: keller,
)
