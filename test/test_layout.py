"""The source stays a place that a stranger can find a way through."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE = sorted(ROOT.glob("lumivo_ros/**/*.py"))


def test_no_folder_has_over_24_python_files():
    files = Counter(path.parent for path in (*SOURCE, *ROOT.glob("test/**/*.py")))
    assert len(files) > 30
    assert not {folder: count for folder, count in files.items() if count > 24}


def test_no_class_name_is_used_twice():
    nodes = (node for path in SOURCE for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert "Tracker" in names
    assert not [name for name, count in names.items() if count > 1]
