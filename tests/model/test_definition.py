"""A model is a value: it is compared, pickled and changed by what it declares."""

import dataclasses
import pickle

import pytest

import endemia

STRATIFIED = """
group g = children, adults
param N[g] = [250, 750], beta = 0.5
state S[g] = N - I, I[g] = 1
S -> I : beta * S * sum(I) / sum(N)
I -> S : after erlang(2, 5)
"""


@pytest.mark.parametrize("text", [STRATIFIED, "age 0 to 50\nparam b = 2\nstate S = 1\nat age 0: -> S : b"])
def test_a_model_with_new_values_pickles_whole_and_without_what_was_worked_out(text):
    model = endemia.parse(text)
    model = model.with_values(**{model.parameter_names[-1]: 0.25})
    copy = pickle.loads(pickle.dumps(model))
    assert model.derived
    assert not copy.derived
    assert type(copy) is type(copy.at_a_point) is endemia.Model
    assert (copy, hash(copy), copy.values) == (model, hash(model), model.values)
    assert endemia.to_text(copy) == endemia.to_text(model)
    assert copy != endemia.parse(text)


def test_initial_conditions_follow_the_parameters_that_they_use():
    values = endemia.parse(STRATIFIED).with_values(N=[100, 200], **{"I[adults]": 5}).values
    assert (values["S[children]"], values["S[adults]"]) == (99, 195)


@pytest.mark.parametrize("name", ["title", "beta"])
def test_a_model_cannot_be_changed_in_place(name):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(endemia.parse(STRATIFIED), name, 1)
