"""`make bench`, or a part of it as in `make bench ONLY=steps`. Run it on an idle machine."""

import sys

from benchmarks import commands, driver, scaling, steps

PARTS = {"steps": steps.main, "commands": commands.main, "scaling": scaling.main, "driver": driver.main}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"there is no benchmark {unknown.pop()}; choose from {', '.join(PARTS)}")
for name in sys.argv[1:] or PARTS:
    print(f"\n# {name}\n", flush=True)
    PARTS[name]()
