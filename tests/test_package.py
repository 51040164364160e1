import ast
import subprocess
import sys
from pathlib import Path

import gpasv_torch

LAYERS = {"cli": 5, "report": 4, "files": 3, "inference": 2, "utilities": 1, "distributions": 1}
ROOT = Path(gpasv_torch.__file__).parent


def test_imports_point_one_way():
    for layer, rank in LAYERS.items():
        for file in (ROOT / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("gpasv_torch."):
                    other = node.module.split(".")[1]
                    assert other == layer or LAYERS.get(other, 0) < rank, f"{file} imports {other}"


def test_every_public_name_resolves():
    assert all(getattr(gpasv_torch, name) for name in gpasv_torch.__all__)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gpasv_torch", "value", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--graph" in run.stdout
    assert not {"torch", "numpy", "pandas"} & set(run.stderr.split())
