"""A bundle is data only."""

import json
import os
import pickle
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper

from soh_gateway import Bundle, InputError
from soh_plugins.runtimes.onnx_session import check_graph, load_graph
from support.cli import ROOT, refused
from support.packs import daily_charges, write_table

MODEL = ROOT / "tests/fixtures/simulated-model"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(MODEL, tmp_path / "model")


def tensor(*, is_external):
    weights = numpy_helper.from_array(np.array([2], np.float32), "weights")
    if is_external:
        weights.ClearField("raw_data")
        weights.data_location = TensorProto.EXTERNAL
        weights.external_data.add(key="location", value="weights.bin")
    return weights


def graph(*nodes, **parts):
    vector, soh = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1]) for name in ("vector", "soh"))
    product = helper.make_node("Mul", ["vector", "weights"], ["soh"])
    return helper.make_graph([*nodes, product], "graph", [vector], [soh], **parts)


def model(graph, **parts):
    opsets = [helper.make_opsetid("", 17)]
    return helper.make_model(graph, ir_version=8, opset_imports=opsets, **parts).SerializeToString()


def hiding(node):
    """Models with this node: in the graph, in a branch, and in a function."""
    branch = helper.make_node("If", ["c"], ["o"], then_branch=graph(node), else_branch=graph())
    function = helper.make_function("", "f", [], ["o"], [node], [])
    return [model(graph(node)), model(graph(branch)), model(graph(), functions=[function])]


def test_tensors_in_another_file_are_refused_wherever_they_stand():
    assert load_graph(model(graph(initializer=[tensor(is_external=False)])))(np.array([3.0])) == [6]
    outside = tensor(is_external=True)
    sparse = helper.make_sparse_tensor(outside, tensor(is_external=False), [1])
    for content in (
        model(graph(initializer=[outside])),
        model(graph(sparse_initializer=[sparse])),
        *hiding(helper.make_node("Constant", [], ["weights"], value=outside)),
        *hiding(helper.make_node("Constant", [], ["weights"], sparse_value=sparse)),
    ):
        with pytest.raises(InputError, match="another file"):
            load_graph(content)


@pytest.mark.parametrize("domain", ["com.microsoft", "ai.onnx.contrib", "org.example"])
def test_custom_operators_are_refused_wherever_they_stand(domain):
    for content in hiding(helper.make_node("Gelu", ["vector"], ["weights"], domain=domain)):
        with pytest.raises(InputError, match=f"custom operator, of '{domain}'"):
            load_graph(content)


@given(st.data())
def test_a_damaged_model_passes_or_is_refused_with_a_reason(data):
    content = bytearray(hiding(helper.make_node("Constant", [], ["weights"], value_floats=[1.0, 2.0]))[1])
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    try:
        check_graph(bytes(content))
    except InputError as error:
        assert str(error).startswith("the model ")


def test_a_user_is_told_which_bundle_is_refused_and_why(tmp_path):
    Bundle(Bundle.read(MODEL).card, {"model.onnx": model(graph(initializer=[tensor(is_external=True)]))}).write(
        tmp_path / "theirs"
    )
    write_table(tmp_path / "t.csv", daily_charges([0]))
    message = refused("replay", "t.csv", "--nominal-ah", 100, "--model", "theirs", cwd=tmp_path)
    assert "theirs" in message
    assert "without external data" in message


@pytest.mark.parametrize(("name", "protocol"), [("model.onnx", 2), ("model.onnx", 5), ("scaler.PKL", 0)])
def test_a_pickle_is_refused(folder, name, protocol):
    Bundle(Bundle.read(folder).card, {name: pickle.dumps([1.0], protocol)}).write(folder)
    with pytest.raises(InputError, match="a pickle can run code"):
        Bundle.read(folder)


@pytest.mark.parametrize("name", ["../model.onnx", "/model.onnx", "..", "inner/model.onnx", ""])
def test_a_name_cannot_be_a_path(folder, name):
    card = json.loads((folder / "card.json").read_text())
    with pytest.raises(ValueError, match="not a plain name"):
        Bundle(card, {name: b""}).write(folder / "missing" / "copy")
    (folder / "card.json").write_text(json.dumps(card | {"sha256": {name: ""}}))
    with pytest.raises(InputError, match="not a plain name"):
        Bundle.read(folder)


@pytest.mark.parametrize("name", ["card.json", "model.onnx"])
def test_a_link_out_of_the_folder_and_a_pipe_are_refused(folder, tmp_path, name):
    (tmp_path / "current").symlink_to(folder)
    assert Bundle.read(tmp_path / "current") == Bundle.read(MODEL)
    for make in (lambda path: path.symlink_to(MODEL / name), os.mkfifo):
        (folder / name).unlink()
        make(folder / name)
        with pytest.raises(InputError, match="not a plain file within"):
            Bundle.read(folder)


def test_a_huge_file_is_refused_unread(folder):
    os.truncate(folder / "model.onnx", 10**10)
    with pytest.raises(InputError, match="larger than"):
        Bundle.read(folder)


@pytest.mark.parametrize(
    "text", [pytest.param("[" * 100_000, id="deep"), '{"format": 1, "error": NaN}', "[]", "", '{"format": 1}']
)
def test_a_broken_card_is_refused(folder, text):
    (folder / "card.json").write_text(text)
    with pytest.raises(InputError, match="not a model card"):
        Bundle.read(folder)


def test_a_card_saved_by_a_windows_editor_is_read(folder):
    text = (folder / "card.json").read_text().replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        (folder / "card.json").write_bytes(text.encode(encoding))
        assert Bundle.read(folder) == Bundle.read(MODEL)
