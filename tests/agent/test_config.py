import itertools
import re
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from agent.config import read_config
from agent.core.fleet import Fleet, Ownership, partition_of
from agent.devices.decoder import Decoder
from agent.mqtt.topics import without_overlap
from cbsm.console.connection import load_config
from plant.errors import InputError
from tests.support.agents import config_of, solved
from tests.support.needs import ROOT


def test_every_fault_is_listed_at_once():
    text = """
        broker = {url = "http://x", pasword_file = "p"}
        agent = {grace = 5, timezone = "Europe/Berln", partition = "3/2"}
        [[sources]]
        preset = "telegaf"
        [[sources]]
        topic = "a/#/b"
        monitors.temperature.value = "a["
    """
    with pytest.raises(InputError) as caught:
        config_of(text)
    for expected in (
        "broker.url: should be mqtt://",
        "broker.pasword_file: unknown key; did you mean 'password_file'",
        "agent.grace: '5' is not a duration",
        "did you mean 'Europe/Berlin'",
        "agent.partition: should say",
        "sources[1].preset: is unknown; did you mean 'telegraf'",
        "sources[2].topic: 'a/#/b'",
        "sources[2]: names no machine",
        "sources[2].monitors.temperature.value: 'a[' is not a JMESPath",
    ):
        assert expected in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = (ROOT / "examples" / "devices.toml").read_text()
    shouted = text.replace("[[sources]]", "[[Sources]]").replace("\ntopic", "\nTOPIC")
    (tmp_path / "a.toml").write_bytes(shouted.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "a.toml") == config_of(text)


def test_the_starter_is_valid_with_every_key_switched_on(tmp_path):
    starter = (ROOT / "cbsm" / "starters" / "agent.toml").read_text()
    config = config_of(re.sub(r"(?m)^# (?=\[|\w+ = )", "", starter), tmp_path)
    assert config.groups[0].policy == tmp_path / "fan.policy"
    assert config.broker.username == "agent"


@pytest.mark.parametrize("url", ["mqtt://me:hunter2@host", "mqtt://me:hunter2@host:port"])
def test_a_password_in_the_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match=r"^--broker: ") as caught:
        load_config(broker=url)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("host", "mqtt://host:1883"),
        ("MQTTS://host", "mqtts://host:8883"),
        ("[::1]:5", "mqtt://[::1]:5"),
    ],
)
def test_a_brokers_address_is_completed(typed, url):
    assert load_config(broker=typed).broker.url == url


def test_a_monitor_that_no_policy_has_is_refused():
    config = config_of("[[sources]]\npreset = 'esphome'\nmonitors.temprature = 't'")
    with pytest.raises(InputError, match="did you mean 'temperature'"):
        Fleet(config, {None: solved()})


FILTER = st.lists(st.sampled_from("ab+"), min_size=1, max_size=3).flatmap(
    lambda levels: st.sampled_from(["/".join(levels), "/".join([*levels[1:], "#"])])
)


@given(st.lists(FILTER, max_size=5))
def test_subscriptions_cover_every_wanted_topic_exactly_once(filters):
    merged = without_overlap([], [f"top/{pattern}" for pattern in filters])
    for size in range(1, 5):
        for topic in map("/".join, itertools.product("abc", repeat=size)):
            deliveries = sum(topic_matches_sub(pattern, f"top/{topic}") for pattern in merged)
            assert any(topic_matches_sub(f, topic) for f in filters) <= deliveries <= 1


def test_filters_are_never_widened_into_other_top_level_topics():
    own, more = ["cbsm/+/readings/+"], ["+/sensor/+/state", "telegraf/#"]
    assert without_overlap(own, more) == own + more
    assert without_overlap(own, [*more, "#"]) == ["#"]


def test_an_agent_with_named_machines_subscribes_to_those_alone():
    filters = Decoder(config_of("agent = {prefix = 'a/b', machines = 'p'}"), print).filters()
    assert filters == ["a/b/p/readings/+", "a/b/p/running", "a/b/p/maintenance"]


def test_partitions_are_even_and_a_new_agent_takes_only_its_own_share():
    names = [f"m{index}" for index in range(3000)]
    assert all(900 < count < 1100 for count in Counter(partition_of(n, 3) for n in names).values())
    assert all(partition_of(name, 4) in (partition_of(name, 3), 4) for name in names)


def test_include_and_exclude_override_the_partition():
    names = [f"m{index}" for index in range(20)]
    mine = [name for name in names if partition_of(name, 2) == 1]
    other = next(name for name in names if name not in mine)
    text = f"agent = {{partition = '1/2', include = '{other}', exclude = ['{mine[0]}']}}"
    owned = Ownership(config_of(text).agent)
    assert {name for name in names if name in owned} == {other, *mine[1:]}
