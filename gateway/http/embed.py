#!/usr/bin/env python3
"""Usage: embed.py OUTPUT.c FILE... Writes each file as a C array that is named after it."""
import sys
from pathlib import Path


def array_of(path: Path) -> str:
    content = path.read_bytes() + b"\0"
    rows = (content[at:at + 24] for at in range(0, len(content), 24))
    body = ",\n".join(",".join(map(str, row)) for row in rows)
    return f"const unsigned char {path.name.replace('.', '_')}[] = {{\n{body}}};\n"


def main(output: str, *inputs: str) -> None:
    arrays = "".join(array_of(Path(name)) for name in inputs)
    Path(output).write_text('#include "gateway/http/assets.h"\n' + arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
