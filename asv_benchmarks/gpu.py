"""Install the GPU backends in an environment of their own, check them, and measure their scaling.

This runs before anything is installed, so it uses the standard library alone.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from harness import cuda

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ["--editable", f"{ROOT}[plot]", "asv==0.6.*"]
STAND_INS = {"torch": "torch==2.13.0+cpu", "jax": "jax>=0.8"}


def succeeds(*command):
    print("$", *command, flush=True)
    return subprocess.call(command) == 0


def prepare(environment, packages, device):
    """Install and check each backend. Returns the places that work, and why the others do not."""
    python = environment / "bin" / "python"
    install = python, "-m", "pip", "install", "--quiet"
    if not (succeeds(sys.executable, "-m", "venv", environment) and succeeds(*install, *TOOLS)):
        sys.exit(f"{environment} could not be set up.")
    installed, places, faults = {}, [], []
    for name, package in packages.items():
        # Naming the earlier ones again stops pip from replacing the CUDA libraries that they need.
        if succeeds(*install, "--only-binary=:all:", *installed.values(), package):
            installed[name] = package
        else:
            faults.append(f"Not measured: {name}, since `{package}` could not be installed.")
    for name in installed:
        check = "check", "--backend", name, "--device", device
        if succeeds(python, "-m", "funmix_core", *check):
            places.append(f"{name}-{device}")
        else:
            faults.append(f"Not measured: {name}, since `funmix {' '.join(check)}` failed.")
    return places, faults


def plan(stand_ins):
    """Return the environment's name, its packages, the device, and the folder for the results."""
    if stand_ins:
        packages = {name: STAND_INS[name] for name in stand_ins}
        return "stand-in", packages, "cpu", ROOT / "build" / "bench-stand-in"
    try:
        version = cuda.version()
    except cuda.NoGpuError as error:
        sys.exit(f"No usable NVIDIA GPU: {error}. Nothing was installed.")
    return f"cuda{version}", cuda.PACKAGES[version], "cuda", ROOT / "docs" / "gpu"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--stand-in", nargs="+", choices=STAND_INS, help="rehearse with these backends on the CPU"
    )
    parser.add_argument("--dry-run", action="store_true", help="only say what would be installed")
    args = parser.parse_args()
    name, packages, device, output = plan(args.stand_in)
    environment = ROOT / ".venv-gpu" / name
    print(f"Environment: {environment}\nPackages: {' '.join(packages.values())}\nResults: {output}")
    if args.dry_run:
        return
    places, faults = prepare(environment, packages, device)
    if not places:
        sys.exit("\n".join([*faults, "No backend works, so nothing was measured."]))
    script = environment / "bin" / "python", ROOT / "asv_benchmarks" / "run.py", "scaling"
    options = "--places", ",".join(["numpy-cpu", *places]), "--output", output
    if not succeeds(*script, *options, *(f"--note={fault}" for fault in faults)):
        faults.append("The benchmarks did not all succeed.")
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
