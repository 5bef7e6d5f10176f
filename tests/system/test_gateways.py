"""An awkward sender through mosquitto and the real daemon: a Tasmota with two meters."""

from tests.lab import hungry

P2110B = {"preset": "p2110b", "capacitance_f": 0.05}


def test_whole_volts_and_a_misspelt_field_are_named_and_switch_nothing_on_until_they_are_mended(make_lab):
    meters = [
        {"preset": "tasmota", "topic": "tele/plug/SENSOR", "sensor": sensor, "field": field, "unit": "V"}
        for sensor, field in (
            ("s1", "INA219-1.Voltage"),
            ("s2", "INA219-2.Voltage"),
            ("s3", "INA219-2.Voltag"),
        )
    ]
    lab = make_lab(
        hungry(telemetry=meters, control={"stale_after_s": 60, "wake_periods": 0}) | {"harvester": P2110B},
        world=None,
    )
    listener = lab.start("listen", "--count", "6")
    lab.start()
    lab.wait(lambda: "listening" in listener.log and lab.periods())
    message = '{"Time":"2026-03-01T11:00:0%d","INA219-1":{"Voltage":%s},"INA219-2":{"Voltage":%s}}'
    lab.peer.publish("tele/plug/SENSOR", message % (1, "1", "1"))
    assert "VoltRes 3" in lab.wait_fault("coarse")
    assert not any(period["on"] for period in lab.next_periods(2))
    assert "VoltRes 3" in lab.ctl("why", "s2").stdout
    assert 'did you mean "INA219-2.Voltage"?' in lab.ctl("why", "s3").stdout
    lab.peer.publish("tele/plug/SENSOR", message % (2, "1.251", "1.000"))
    status = lab.wait_status(
        lambda status: {fault["kind"] for fault in status["faults"]} & {"coarse", "down"} == {"down"}
    )
    assert [sensor["state"] for sensor in status["sensors"][:2]] == ["full", "asking"]
    assert listener.end() == 0
    for told in ("(coarse): for s1", "(absent): for s3", "s1 holds 39.13 mJ (100%)", "s2 holds 25 mJ (64%)"):
        assert told in listener.stdout
