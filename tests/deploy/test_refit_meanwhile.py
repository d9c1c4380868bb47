"""A refit is another run, so its last step can fall between any two steps of a forecast."""

from dataclasses import replace

import pytest

from tests.harness import Federation, assert_same_mixture, clustered

ROWS = clustered(300, 8)


@pytest.mark.parametrize("step", [2, 4])
def test_a_forecast_keeps_to_the_model_that_it_began_with(tmp_path, step):
    model = {"max_iter": 1, "tol": 0, "kmeans_rounds": 0}
    federation = Federation.of(tmp_path, ROWS, [2] * 4, model=model, protocol={"forecast_noise": 0})
    federation.fit()
    old = federation.model()
    federation.settings.model = replace(federation.settings.model, warm_start=True, max_iter=3)

    def relay(name, packet, deliver):
        if (name, packet.purpose, packet.step) == ("farm 02", "forecast", step):
            federation.fit()
        return deliver(packet)

    federation.relay = relay
    assert federation.forecast(0, 9).present == federation.names
    assert federation.model().fingerprint != old.fingerprint
    given = [0, 2, 4, 6]
    for index, holding in enumerate(federation.holdings.values()):
        expected = old.mixture.condition(given, ROWS[:10, given], [2 * index + 1])
        assert_same_mixture(holding.answers[0].mixture, expected)
