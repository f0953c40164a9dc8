"""Source settings for common gateways. A source's own keys override its preset's.

A gateway's own keys are looked for in the item alone, since the user's fields may bear any name.
"""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "telegraf": {
        "topic": "telegraf/#",
        "format": "influx",
        "each": "metrics || @",
        "machine_from": "@.tags.machine",
        "time": "@.timestamp",
        "within": "fields",
        "quality": "@.opc_quality",
        "optional": ["time", "quality"],
    },
    "tasmota": {
        "topic": "tele/{machine}/SENSOR",
        "format": "tasmota",
        "time": "@.Time",
        "origin": "Id",
        "unit_from": "@.TempUnit",
        # The first probe. The key ESP32 holds the chip's own temperature.
        "monitors": {
            "temperature": {
                "value": "merge(@, {ESP32: `null`}).*.Temperature | [0]",
                "origin": "merge(@, {ESP32: `null`}).* | [?Temperature != `null`].Id",
            }
        },
    },
    "zigbee2mqtt": {
        "topic": "zigbee2mqtt/{machine}",
        "time": "@.last_seen",
        "optional": ["time"],
        "unit": "degC",
        "monitors": {"temperature": "temperature"},
    },
    "esphome": {"topic": "{machine}/sensor/{monitor}/state"},
    "kepware": {
        "topic": "iotgateway",
        "each": "values",
        "tag_from": "@.id",
        "tag": "*.{machine}.{monitor}",
        "value": "v",
        "quality": "@.q",
        "time": "@.t",
        "time_unit": "ms",
    },
    "things_stack": {
        "topic": "v3/+/devices/{machine}/up",
        "time": "@.received_at",
        "within": "uplink_message.decoded_payload",
        "origin": "end_device_ids.dev_eui",
    },
    "chirpstack": {
        "topic": "application/+/device/+/event/up",
        "machine_from": "deviceInfo.deviceName",
        "time": "@.time",
        "within": "object",
        "origin": "deviceInfo.devEui",
        "optional": ["time"],
    },
    "sparkplug": {
        "topic": "spBv1.0/#",
        "format": "sparkplug",
        "machine_from": "device || node",
        "tag_from": "@.name",
        "tag": "{monitor}",
        "time": "@.time",
        "time_unit": "ms",
        "quality": "@.good",
        "unit_from": "@.unit",
        "origin": "origin",
        "optional": ["time", "unit_from"],
    },
    "opcua": {
        "topic": "opcua/json/data/#",
        "format": "opcua",
        "machine_from": "writer",
        "tag_from": "@.name",
        "tag": "{monitor}",
        "time": "@.time",
        "quality": "@.quality",
        "origin": "origin",
        "optional": ["time", "quality"],
    },
    "senml": {
        "topic": "senml/{machine}",
        "format": "senml",
        "machine_from": "device",
        "tag_from": "@.name",
        "tag": "{monitor}",
        "time": "@.time",
        "time_unit": "us",
        "unit_from": "@.unit",
        "origin": "device",
        "optional": ["time", "unit_from"],
    },
    "thingsboard": {
        "topic": "v1/gateway/telemetry",
        "each": "{machine}",
        "time": "@.ts",
        "time_unit": "ms",
        "within": "values || @",
        "optional": ["time"],
    },
    "delimited": {"format": "delimited"},
}
