"""The benchmarks run. Their times are for the manual, and are not judged here."""

import resource

import validation


def test_the_benchmark_of_reading():
    rows = validation.benchmark(0.001, reading=True)
    assert rows["events"].tolist() == [80] * 3 + [800] * 3
    assert (rows["over Parquet"] > 0).all()


def test_the_benchmark_of_a_cluster(monkeypatch):
    monkeypatch.setattr("validation.benchmarking.cluster._EVENTS", {"direct": 3000})
    rows = validation.benchmark(cluster=True)
    assert rows["job"].tolist() == ["simulate", "lms"]
    assert rows["client's share (%)"].between(0, 100, inclusive="neither").all()


def test_the_benchmark_of_flux(monkeypatch):
    commands = []
    usage = resource.getrusage(resource.RUSAGE_SELF)
    monkeypatch.setattr(
        "validation.benchmarking.commands.run_command", lambda words, *_, **__: commands.append(words[0]) or usage
    )
    rows = validation.benchmark(0.0005, flux=True)
    assert (commands, rows["events"].tolist()) == (["flux"] * 2, [200, 500])
