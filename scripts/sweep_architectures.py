"""Compiles every kernel instance for every architecture from sm_70 on that NVRTC knows."""

import argparse
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "backends" / "cuda")]

import emulator  # noqa: E402
import ladder  # noqa: E402


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", type=int, help="such as 80; by default all")
    known = [arch for arch in emulator.supported_architectures() if arch >= 70]
    print("| architecture | instances | most registers | instances that spill |\n|---|--:|--:|---|")
    for arch in parser.parse_args().architectures or known:
        found = {}
        for source in ladder.sources():
            found |= ladder.check_compiles(source, arch)  # Raises if a hot one-word kernel spills.
        registers = max(used.registers for used in found.values())
        spilling = ", ".join(f"`{name}`" for name, used in found.items() if used.spill_bytes)
        print(f"| sm_{arch} | {len(found)} | {registers} | {spilling or 'none'} |", flush=True)


if __name__ == "__main__":
    main()
