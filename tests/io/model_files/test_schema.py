import dataclasses
import json
import zipfile
from pathlib import Path

import pytest

from rifle_cvx.io.model_files import schema

SAMPLES = sorted((Path(__file__).parents[2] / "formats").glob("*/*.rifle"))


def nodes(value):
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from nodes(item)


@pytest.mark.parametrize("tag", schema.RECORDS)
def test_the_table_lists_every_argument_of_a_stored_class(tag):
    stored = schema.RECORDS[tag]
    record_class = stored.load_class()
    if dataclasses.is_dataclass(record_class):
        arguments = [field.name for field in dataclasses.fields(record_class) if field.init]
    else:
        arguments = record_class._fields
    assert sorted(stored.attributes.values()) == sorted(arguments)
    assert schema.tag_of(record_class) == tag


def test_every_field_of_a_released_file_is_still_in_the_table():
    released = set()
    for path in SAMPLES:
        with zipfile.ZipFile(path) as archive:
            document = json.loads(archive.read("model.json"))
        for node in nodes(document):
            tag = node.get("$")
            if tag in schema.RECORDS:
                released |= {(tag, name) for name in node if name != "$"}
            elif tag in schema.ESTIMATORS:
                released |= {(tag, name) for name in node["fitted"]}
    listed = {(tag, name) for tag, stored in schema.RECORDS.items() for name in stored.attributes}
    for tag in schema.ESTIMATORS:
        listed |= {(tag, name) for name in schema.fitted_attributes(tag, has_column_names=True)}
    assert len(released) > 200
    assert released - listed <= {("box", "lower"), ("box", "upper")}
