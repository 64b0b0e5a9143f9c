"""Build oven.fmu from its source."""

import subprocess
import sys
import tempfile
import zipfile

with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile("oven.fmu", "w") as fmu:
    library = f"{folder}/oven.so"
    if subprocess.run(f"cc -shared -fPIC oven.c -lm -o '{library}'", shell=True).returncode:
        sys.exit("oven.fmu could not be built. Install a C compiler, and run `python generate.py` in this folder.")
    fmu.write("modelDescription.xml")
    fmu.write(library, "binaries/linux64/oven.so")
