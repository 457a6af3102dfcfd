"""Each example's YAML file describes the class beside it."""

import runpy
from pathlib import Path

import pytest
import yaml

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("name", ["groundwater", "five_state_epidemic"])
def test_model_file_holds_the_class_defaults(name):
    values = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text(encoding="utf-8"))
    module, class_name = values.pop("_target_").split(".")
    game_class = runpy.run_path(str(EXAMPLES / f"{module}.py"))[class_name]
    assert game_class(**values).parameter_values() == game_class().parameter_values()
