import json
import random

import pytest
import yaml
from scenario_files import issue_of

from cosim.errors import InputError
from cosim.scenario import yaml_text
from cosim.scenario.yaml_text import read_yaml


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, text) for text in ("23:00", "1:30:00", "no", "NO", "on", "off", "yes", "2023-01-01", "0x10", "1_2")),
        ("1e3", 1000.0),
        ("1.5E-3", 0.0015),
        ("010", 10),
        ("09", 9),
        ("1_000", 1000),
        ("-.5", -0.5),
        ("\u22125", -5),
        ("true", True),
        ("FALSE", False),
        ("~", None),
        ("'010'", "010"),
        ("!!str 5", "5"),
        ("[0,1,1,0]", [0, 1, 1, 0]),
        ("[0,0,0, 1,1,1]", [0, 0, 0, 1, 1, 1]),
        ("[0.5,0.25, 1]", [0.5, 0.25, 1]),
        ("{no: 1, 5: 2, null: 3}", {"no": 1, "5": 2, "null": 3}),
    ],
)
def test_a_value_means_what_it_looks_like(text, value):
    document = read_yaml(f"key: {text}")
    assert (document.data["key"], type(document.data["key"]), document.issues) == (value, type(value), [])


def test_no_break_spaces_indent_but_stay_within_text():
    assert read_yaml("a:\n\xa0\xa0b:\xa01\xa0\n\xa0\xa0c: x\xa0y").data == {"a": {"b": 1, "c": "x\xa0y"}}


def test_a_repeated_key_names_both_lines():
    (found,) = read_yaml("a:\n  b: 1\n  c: 2\n  b: 3\n", "s.yaml").issues
    assert (found.file, found.line, found.field) == ("s.yaml", 4, "a.b")
    assert "line 2" in found.problem


@pytest.mark.parametrize(
    "text", ["{p_kw: 1,500}", "{soc: 0,5}", "[1,000, 2,000]", "[0,5, 1,5]", "[1,050]", "[9, 1,500]"]
)
def test_a_comma_within_a_number_does_not_split_it_silently(text):
    (found,) = read_yaml(f"key: {text}").issues
    assert "decimal point" in found.remedy


def test_merge_keys_yield_to_the_mapping_and_to_earlier_sources():
    data = read_yaml("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}").data
    assert data["c"] == {"x": 3, "y": 1, "z": 2}


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("a:\n\tb: 1\n", 2, "tab"),
        ("a: 1\nb: {c: 1\nd: 2\n", 2, "bracket"),
        ("a: 1\nb: 'open\nd: 2\n", 2, "quote"),
        ("a: 1\nb:2\nc: 3\n", 2, "space after the colon"),
        ("a: {b:2}\n", 1, "space after the colon"),
        ('a: 1\nb: "C:\\data\\x.csv"\n', 2, "backslash"),
        ("a: 1\n---\nb: 2\n", 3, "second document"),
        ("a: !!python/object/apply:os.getcwd []\n", 1, "not allowed"),
        ("a: &x [*x]\n", 1, "no complete"),
        ("a: 1\nb: \x07\n", 2, "character"),
        ("? [a]\n: 1\n", 1, "plain text"),
    ],
)
def test_broken_text_gets_its_line_and_a_remedy(text, line, words):
    found = issue_of(read_yaml, text, "s.yaml")
    assert (found.file, found.line) == ("s.yaml", line)
    assert words in str(found)


def test_nesting_is_limited_through_aliases_too():
    assert "limit" in issue_of(read_yaml, "[" * 40 + "]" * 40).problem
    assert "nesting" in issue_of(read_yaml, "[" * 100_000).problem.lower()
    chain = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))
    assert "Nesting" in issue_of(read_yaml, chain).problem


def test_aliases_cannot_multiply_without_bound():
    levels = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(12)]
    assert "Aliases" in issue_of(read_yaml, "\n".join(["a0: &a0 x", *levels])).problem


@pytest.mark.parametrize("limit", ["MAX_VALUES", "MAX_CHARACTERS"])
def test_size_is_limited(limit, monkeypatch):
    monkeypatch.setattr(yaml_text, limit, 10)
    assert "limit of 10" in issue_of(read_yaml, json.dumps(list(range(20)))).problem


def random_data(rng, depth=0):
    kind = rng.randrange(6 if depth < 3 else 4)
    if kind == 4:
        return [random_data(rng, depth + 1) for _ in range(rng.randrange(4))]
    if kind == 5:
        return {f"k{index}": random_data(rng, depth + 1) for index in range(rng.randrange(4))}
    text = rng.choice(["no", "23:00", "12", "null", "a: b", "größe", "", "#", "2023-01-01", "true"])
    return [rng.randint(-9999, 9999), rng.random() * 10.0 ** rng.randint(-20, 20), text, rng.random() < 0.5][kind]


def test_what_other_libraries_write_is_read_back():
    rng = random.Random(1)
    for _ in range(200):
        data = {"top": random_data(rng)}
        for text in (json.dumps(data), yaml.safe_dump(data, default_flow_style=rng.choice([True, False, None]))):
            document = read_yaml(text)
            assert (document.data, document.issues) == (data, [])


def test_any_text_is_read_or_refused():
    rng = random.Random(2)
    pieces = [*"[]{}:,-?*&!|>'\"#%@ \n\t\\a1", ": ", "\n  ", "- ", "<<", "&a ", "*a", "---\n", "\u2028", "\ud800"]
    refused = 0
    for _ in range(3000):
        try:
            read_yaml("".join(rng.choices(pieces, k=rng.randrange(12))), "s.yaml")
        except InputError as error:
            assert all(found.file == "s.yaml" and found.remedy for found in error.faults)
            refused += 1
    assert 0 < refused < 3000
