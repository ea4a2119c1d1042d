import codecs
import csv
import json
import re

import pytest

from bayesqueue_gym import compare, load_scenario
from bayesqueue_gym.agents import RandomPolicy
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.presets import PRESETS
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.storage import file_name
from tests.support import MIXED, known, queue, scenario

CLEAN = """discount_rate = 0.04

[[classes]]
name = "café"
arrival_rate = 1.0
service_rate = 3.0
initial_queue = 2
reward = { family = "two_point", high = 20.0, low = 2.0, p_good = 0.6, p_bad = 0.4, prior = 0.5 }
"""


@pytest.fixture
def load(tmp_path):
    def from_content(content, name="clinic.toml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path)

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(".0\n", "\n").replace(".0,", ",").replace("queue = 2", "queue = 2.0"),
        re.sub(r"= ([\d.]+)", r'= " \1"', CLEAN),
        CLEAN.replace("_", "-"),
        CLEAN.upper().replace("CAFÉ", "café"),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(load, content):
    loaded = load(content)
    assert loaded == load(CLEAN)
    assert (loaded.class_names, loaded.classes[0].reward.p_good) == (("café",), 0.6)


def test_json_dicts_and_preset_names(load):
    assert load(json.dumps(MIXED.to_dict()).encode("utf-16"), "mixed.JSON") == MIXED
    assert load_scenario("Paper_Fast") == load_scenario("paper-fast")
    assert load(CLEAN.replace("café", "急诊 مريض")).class_names == ("急诊 مريض",)
    assert all(
        load_scenario(name).name == name and "Probes" in load_scenario(name).description
        for name in PRESETS
    )
    with pytest.raises(ValueError, match="frozen"):
        MIXED.discount_rate = 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.04", "0,04", "line 1: discount_rate: got 0,04.*decimal point"),
        ("p_bad = 0.4", "p_bad = 0,4", "p_bad: got 0,4.*decimal point"),
        ("0.04", '"0,04"', "discount_rate: got '0,04'.*decimal point"),
        ("arrival_rate", "arival_rate", r"classes\[1\]: unknown key.*Did you mean 'arrival_rate'"),
        ("two_point", "twopoint", "reward: unknown family.*Did you mean 'two_point'"),
        ("3.0", "nan", "service_rate: got nan. Accepted: a finite number"),
        ("3.0", '"inf"', "service_rate: got 'inf'. Accepted: a finite number"),
        ("3.0", "true", "service_rate: got True"),
        ("1.0", "-1", "arrival_rate: got -1. Accepted: a finite number from 0"),
        ("low = 2.0", "low = -2", "reward.low: got -2"),
        ("low = 2.0", "low = 30", "high: got 20. Accepted: at least low"),
        ("0.6", "0.3", "p_good: got 0.3. Accepted: at least p_bad"),
        ("queue = 2", "queue = 2.5", "initial_queue: got 2.5. Accepted: a whole number"),
        ("initial_queue = 2", "truth = 0.5", "truth: the prior rules out 0.5. Accepted: p_good"),
        ("prior = 0.5 }", "prior = 1 }\ntruth = 0.4", "truth: the prior rules out 0.4"),
        ("initial_queue = 2", "service_rate = 2", "service_rate = 2.*repeated"),
        ("initial_queue = 2", "Service-Rate = 2", "'service_rate' is repeated"),
        ("service_rate = 3.0", "", "service_rate: this key is required"),
        ("0.04", "0.04\nuniformization_rate = 3", "uniformization_rate: got 3. Accepted: at least"),
        ("0.04", "0.04\nformat_version = 2", "format_version: got 2"),
        ("0.04", "1e-9", "discount_rate: .* steps"),
        ("[[classes]]", "[classes]", "classes: .*a list of tables"),
        ("0.04", "[" * 5000, "nested deeper"),
        ("discount_rate", "a." * 5000 + "b", "nested deeper"),
        ("0.04", "0.04 #" + " " * limits.FILE_BYTES, "larger than the limit"),
    ],
    ids=range(25),
)
def test_a_mistake_gets_one_line_with_file_field_and_cure(load, old, new, message):
    with pytest.raises(InputError, match=f"clinic.toml: .*{message}") as caught:
        load(CLEAN.replace(old, new, 1))
    assert "\n" not in str(caught.value)


def test_other_mistakes(load):
    with pytest.raises(InputError, match=r"classes\[2\].name: 'café' is repeated"):
        load(CLEAN + CLEAN.split("\n", 1)[1])
    with pytest.raises(InputError, match="'discount_rate' is repeated"):
        load('{"discount_rate": 1, "discount_rate": 2}', "twice.json")
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        load_scenario("papr")
    with pytest.raises(InputError, match="1,001 classes"):
        scenario(0.1, *[queue(1, 1, known(1))] * 1001)


def test_another_code_page_is_not_misread_in_silence(load):
    with pytest.warns(UserWarning, match="line 4 .* save the file as UTF-8"):
        load(CLEAN.replace("café", "急诊室").encode("gbk"))


def test_a_discount_factor_given_as_a_rate_warns(load):
    with pytest.warns(UserWarning, match=r"looks like an RL discount factor.*0\.0404"):
        load(CLEAN.replace("0.04", "0.99"))


@pytest.mark.filterwarnings("error")
def test_names_stay_plain_text(tmp_path):
    source = scenario(0.5, queue(1, 2, known(1)), name=r"=1+1 $\nope$ 急诊")
    names = ["[red]x[/red]", r"$\frac$", "=SUM(A1)"]
    result = compare({name: RandomPolicy(source) for name in names}, source, 10)
    result.save(tmp_path)
    assert all(name in str(result) for name in names)
    with (tmp_path / "comparison.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["policy"] for row in rows] == [*names[:2], "'=SUM(A1)"]
    assert rows[0]["scenario"].startswith("'=1+1")
    assert file_name("../../a b/急诊") == "a-b-急诊"
