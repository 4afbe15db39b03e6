"""`make bench`, or a part of it as in `make bench ONLY=steps`. Run it on an idle machine."""

import sys
from importlib import import_module

PARTS = (
    "steps",
    "walks",
    "shapes",
    "commands",
    "precision",
    "patches",
    "waves",
    "compiling",
    "surfaces",
    "tracks",
    "populations",
    "experiment",
    "scaling",
    "driver",
    "stand_ins",
    "estimates",
)

if __name__ == "__main__":  # workers import this module
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"there is no benchmark {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        print(f"\n# {name}\n", flush=True)
        import_module(f"benchmarks.{name}").main()
