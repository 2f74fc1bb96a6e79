"""What programs and stored files rely on. A change that fails here breaks them."""

import inspect
import json
from pathlib import Path

import pytest
import torch

import gridahead
from gridcore.errors import CaseError, CheckpointError, StateError
from tests.helpers import STORED_MODELS, stored_results

STORED = Path(__file__).parent / "stored"


def signatures():
    def text(function):
        own = inspect.signature(function)
        plain = [each.replace(annotation=each.empty) for each in own.parameters.values()]
        return str(own.replace(parameters=plain, return_annotation=own.empty))

    return {
        name: "class" if inspect.isclass(own := getattr(gridahead, name)) else text(own) for name in gridahead.__all__
    }


def test_the_public_names_and_their_signatures():
    assert signatures() == json.loads((STORED / "interface.json").read_text())


@pytest.mark.parametrize("folder", sorted(STORED.glob("format*")), ids=lambda path: path.name)
@pytest.mark.parametrize("name", [*STORED_MODELS, "case", "state"])
def test_what_was_stored_gives_the_same_results(folder, name):
    expected = json.loads((folder / "results.json").read_text())[name]
    assert len(set(expected)) > 1
    assert stored_results(folder, name) == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_a_newer_format_is_refused(tmp_path):
    folder, newer = STORED / "format1", "newer than this version reads.*upgrade gridahead"
    torch.save(torch.load(folder / "elm.ckpt", weights_only=True) | {"format": 999}, tmp_path / "model.ckpt")
    (tmp_path / "state.json").write_text(json.dumps({"format": 999}))
    with pytest.raises(CheckpointError, match=newer):
        gridahead.load_model(tmp_path / "model.ckpt")
    with pytest.raises(CaseError, match=newer):
        gridahead.load_case({"format": 999, "a new key": 1})
    with pytest.raises(StateError, match=newer):
        gridahead.dispatch(folder / "case.yaml", state=tmp_path / "state.json")
