from pathlib import Path

import jsonschema
import pytest

from cosim.device import registry
from cosim.scenario.bundled import bundled
from cosim.scenario.reference import definitions, json_schema, reference
from cosim.scenario.structure import DEVICE_SECTIONS
from cosim.scenario.yaml_text import read_yaml


@pytest.fixture(scope="module")
def validator():
    schema = json_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_fit(validator, name):
    validator.validate(read_yaml(bundled()[name].read_text("utf-8")).data)


@pytest.mark.parametrize(
    ("text", "fits"),
    [
        ("{extends: my-site, network: null, components: {solar: null, bess: {energy_kwh: 5}}}", True),
        ("components: {bess: {type: battery, energy_mwh: 2, soc_min: null}}", True),
        ("components: {plant: {type: load, p_mw: meter}, other: {type: load, p_kw: {series: a, scale: 2}}}", True),
        ("controllers: {mine: {type: 'rules.py:Night', anything: 1}}", True),
        ("components: {bess: {type: battery, enrgy_kwh: 2}}", False),
        ("components: {bess: {type: battery, soc_min: 20}}", False),
        ("components: {bess: {type: batery}}", False),
        ("network: {solver: quick}", False),
        ("tme: {}", False),
    ],
)
def test_it_takes_what_a_file_may_say_and_nothing_else(validator, text, fits):
    assert validator.is_valid(read_yaml(text).data) == fits


def test_every_key_is_described():
    keys = ((name, *item) for name, part in definitions()[0].items() for item in part.get("properties", {}).items())
    assert [f"{name}.{key}" for name, key, schema in keys if not schema.get("description")] == []


def test_the_reference_has_every_type_and_is_current():
    page = reference()
    for base in DEVICE_SECTIONS.values():
        for name, cls in registry.known_types(base).items():
            assert f"### Type `{name}`" in page
            assert all(f"| `{key}` |" in page for key in cls.keys_to_fields())
    stored = (Path(__file__).parents[2] / "docs/reference/scenario-reference.md").read_text("utf-8")
    is_current = stored == page
    assert is_current, "run: python -m cosim.scenario.reference > docs/reference/scenario-reference.md"
