"""Public files written by MATLAB, the toolboxes, GenTen, pyttb, SPLATT and fluorometers."""

import numpy as np
import pytest
import pyttb

from cpanalysis.files import load, load_model


def test_claus_is_found_among_axis_vectors_and_text(samples):
    tensor = load(samples / "claus.mat")
    assert tensor.source.describe() == "claus.mat: X, 5 x 201 x 61, 0 missing"
    assert np.linalg.norm(tensor) == pytest.approx(47991.950132, abs=1e-6)
    assert tensor.flags.f_contiguous


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("aminoacids.mat", 0),
        ("amino.mat", 0),
        ("genten_aminoacid_data_dense.txt", 2e-13),
        ("genten_aminoacid_data.txt", 2e-13),
    ],
)
def test_other_forms_equal_claus(samples, name, tolerance):
    np.testing.assert_allclose(load(samples / name), load(samples / "claus.mat"), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "shape", "missing"),
    [
        ("brod.mat", (10, 11, 8), 0),
        ("sugar.mat", (268, 53, 7), 4288),
        ("dorrit.mat", (27, 551, 24), 2848),
        ("pyttb_tensor.tns", (3, 3, 3), 0),
        ("pyttb_sptensor.tns", (5, 4, 3), 0),
        ("pyttb_ktensor.tns", (4, 5, 3), 0),
        ("small.tns", (2, 3, 2), 0),
        ("small4.tns", (2, 2, 3, 3), 0),
    ],
)
def test_shape_and_missing_count(samples, name, shape, missing):
    tensor = load(samples / name)
    assert (tensor.shape, tensor.source.missing, tensor.dtype) == (shape, missing, np.float64)


@pytest.mark.parametrize(
    ("name", "shape", "norm", "firsts"),
    [
        ("stardom", (5, 104, 46), 63469878.376, ["d423sf", 290, 230]),
        ("fluoromax", (3, 116, 43), 14438711.989, ["f1", 320, 240]),
        ("aqualog.dat", (250, 113), 977.07609, [245.719, 800]),
    ],
)
def test_exports_of_fluorometers(samples, name, shape, norm, firsts):
    tensor = load(samples / "eems" / name)
    assert (tensor.shape, [labels[0] for labels in tensor.source.labels]) == (shape, firsts)
    assert np.linalg.norm(tensor) == pytest.approx(norm, rel=5e-9)


def test_dorrit_says_which_selection_was_used(samples):
    whole, part = load(samples / "dorrit.mat"), load(samples / "dorrit.mat", included=True)
    assert "all entries" in whole.source.describe() and "23 x 432 x 18" in whole.source.describe()
    assert part.shape == (23, 432, 18) and "include lists" in part.source.describe()
    assert part.source.mode_names == ("Sample", "Emission", "Excitation")
    assert [labels[0] for labels in part.source.labels] == ["PAM", 250.0, 230.0]
    kept = [[old.index(label) for label in new] for old, new in zip(whole.source.labels, part.source.labels)]
    np.testing.assert_array_equal(part, whole[np.ix_(*kept)])


@pytest.mark.parametrize("kind", ["sptensor", "ktensor"])
def test_agrees_with_pyttb(samples, kind):
    path = samples / f"pyttb_{kind}.tns"
    np.testing.assert_allclose(load(path), pyttb.import_data(str(path)).full().data)


def test_ktensor_is_a_model_and_claus_is_not(samples):
    assert load_model(samples / "pyttb_ktensor.tns").rank == 2
    with pytest.raises(ValueError, match="one factor matrix per mode"):
        load_model(samples / "claus.mat")
