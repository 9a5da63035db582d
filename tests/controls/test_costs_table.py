import pytest
from matpower_samples import CASE, read_text

from pyomo_imbd.errors import InputError

WITHOUT_COSTS = CASE[: CASE.index("mpc.gencost")]


@pytest.fixture
def priced(tmp_path):
    def priced(text):
        (tmp_path / "costs.csv").write_text(text, encoding="utf-8")
        return read_text(tmp_path, WITHOUT_COSTS, costs=tmp_path / "costs.csv")

    return priced


def at_40_mw(network):
    return [unit.cost(40 / network.base_mva) for unit in network.generators]


def test_polynomials_and_blocks(priced):
    network = priced(
        "bus,id,price,quadratic,fixed,up_to_mw\n10,1,20,0.5,7,\n20,,30,,,\n20,,10,,5,25\n"
    )
    assert at_40_mw(network) == pytest.approx([7 + 800 + 800, 5 + 250 + 450])
    assert not network.notices


def test_generators_without_a_price_and_prices_without_a_generator_get_a_notice(priced):
    network = priced("bus,id,price\n10,1,20\n20,1,99\n")
    assert at_40_mw(network) == pytest.approx([800, 40])
    assert "line 3" in network.notices[0]
    assert "stay at 1 per MWh: 1" in network.notices[1]
    assert at_40_mw(priced("bus,price\n10,20\n*,3\n")) == pytest.approx([800, 120])


@pytest.mark.parametrize(
    ("text", "price"),
    [
        ("Bus;Price (€/MWh)\n10;20,5", 20.5),
        ("bus;price\n10;1,025", 1.025),
        ("bus;price\n10;1.025,5", 1025.5),
        ("bus;price\n10;1\u00a0025,5", 1025.5),
        ('bus,price\n10,"1,025.5"', 1025.5),
        ('bus,price\n10,"20,5"', 20.5),
        ("bus,price\n10.0,1.025", 1.025),
        ('bus,price\n10,"$1,025.50"', 1025.5),
        ("bus;price\n10;-20,5\u00a0€", -20.5),
        ("bus;price\n10;£1.025\n*;£2.5", 1.025),
        ("bus,price\n10,($3.50)", -3.5),
        ("bus,price\n10,3.5-", -3.5),
    ],
)
def test_numbers_as_spreadsheets_write_them(priced, text, price):
    assert at_40_mw(priced(text))[0] == pytest.approx(40 * price)


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("bus,price\n99,1", "line 2, field bus"),
        ("bus,price\n30,1", "line 2, field bus"),
        ("bus,price\n10,cheap", "line 2, field price"),
        ("bus,price\n10,2$5", "line 2, field price"),
        ("bus,price\n10,(-5)", "line 2, field price"),
        ("bus,price\n10,nan", "line 2, field price"),
        ("bus,price\n10", "line 2, field price"),
        ('bus,price\n10,"1,025"', "line 2, field price"),
        ("bus;price\n10;1.025\n20;2,5", "line 2, field price"),
        ("bus;price\n10;1.500", "write 1500 or 1.5000"),
        ("bus,price\n10,1\n10,2", "line 3, field id"),
        ("bus,price,up_to_mw\n10,5,10\n10,4,20", "line 3, field price"),
        ("bus,price,up_to_mw\n10,5,10\n10,6,10", "line 3, field up_to_mw"),
        ("bus,id\n10,1", "line 1, field price"),
        ("bus,price\n", "no prices"),
    ],
)
def test_bad_input(priced, text, where):
    with pytest.raises(InputError, match=where):
        priced(text)
