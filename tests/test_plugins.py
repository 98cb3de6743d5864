"""A user's own kinds, in scenarios and in files."""

import csv
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esjax
from esjax import cli, plugins, registry
from esjax.scenario import schema
from tests.systems import KEY, assert_same, poisson

PLUGIN = """
import esjax

@esjax.register("above")
class Above(esjax.Policy):
    level: float = 0.0

    def __call__(self, env, state, key):
        return 2 * (state.queues > self.level)
"""
SCENARIO = """
run = { eval_steps = 2000, eval_envs = 4, warmup = 500 }
[system]
data_buffer = 5
energy_buffer = 8
data = [{ kind = "poisson", mean = 0.6 }, { kind = "poisson", mean = 0.4 }]
energy = { kind = "poisson", mean = 4 }
"""
ENV = poisson([0.6, 0.4], 4, 5, 8)


@pytest.fixture(autouse=True)
def _own_registry(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "KINDS", dict(registry.KINDS))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("esjax.runs.study._write_plots", lambda *_: None)  # they are slow
    monkeypatch.chdir(tmp_path)
    registry.KINDS.pop("above", None)
    (tmp_path / "mine.py").write_text(PLUGIN)


def run(tmp_path, policies, *flags):
    (tmp_path / "s.toml").write_text(SCENARIO + policies)
    return cli.main(["run", "s.toml", "--out", "out", *flags])


def rows(tmp_path, table):
    return list(csv.DictReader((tmp_path / "out" / f"{table}.csv").read_text().splitlines()))


def test_a_plugins_kind_is_swept_saved_exported_and_not_reused_once_changed(tmp_path, capsys):
    swept = '[[policy]]\nkind = "above"\n[sweep]\n"above.level" = [0, 1.5]'
    assert run(tmp_path, swept) == 2
    assert "--plugin" in capsys.readouterr().err
    assert run(tmp_path, swept, "--plugin", "mine.py") == 0
    file = tmp_path / "out" / rows(tmp_path, "results")[-1]["file"]
    row, policy = rows(tmp_path, "summary")[1], esjax.load_policy(file)
    assert policy.level == 1.5
    assert abs(float(row["cost"]) - esjax.exact_cost(ENV, policy)) < 2 * float(row["cost_ci95"])
    capsys.readouterr()
    assert cli.main(["export", str(file), "--c", "--plugin", "mine.py"]) == 0
    assert capsys.readouterr().out == esjax.export_c(policy, env=ENV).text

    assert run(tmp_path, swept, "--plugin", "mine.py") == 0
    (tmp_path / "mine.py").write_text(PLUGIN.replace("2 *", "7 *"))
    assert run(tmp_path, swept, "--plugin", "mine.py") == 2
    assert "a class that it names has changed" in capsys.readouterr().err

    del registry.KINDS["above"]
    with pytest.raises(esjax.InputError, match="'above', which is not registered"):
        esjax.load_policy(file)


def test_a_default_factory_is_part_of_the_key_and_a_ragged_list_is_refused(tmp_path):
    def key(default, settings=""):
        field = f"list = dataclasses.field(default_factory=lambda: {default})"
        code = "import dataclasses" + PLUGIN.replace("float = 0.0", field)
        (tmp_path / "mine.py").write_text(code.replace("self.level", "self.level[0]"))
        plugins.load_file(tmp_path / "mine.py")
        source = schema.parse(f'{SCENARIO}[[policy]]\nkind = "above"\n{settings}', "s")
        return schema.check(source, tmp_path).jobs[0].keys

    assert key([1]) == key([1]) != key([2])
    with pytest.raises(esjax.InputError, match="policy.0.level: must be lists of equal length"):
        key([1], "level = [[1], [2, 3]]")


def test_a_saved_batch_gives_each_seed_its_own_policy(tmp_path):
    plugins.load_file(tmp_path / "mine.py")
    esjax.save_policy(esjax.batched(registry.KINDS["above"].cls(jnp.arange(3.0))), "seeds.npz")
    assert run(tmp_path, '[[policy]]\nkind = "saved"\nfile = "seeds.npz"') == 0
    found = rows(tmp_path, "results")
    assert [esjax.load_policy(tmp_path / "out" / x["file"]).level for x in found] == [0, 1, 2]
    assert float(found[0]["cost"]) + 1 < float(found[1]["cost"]) < float(found[2]["cost"]) - 1


def test_nested_fields_survive_a_file_and_an_edited_one_is_refused(tmp_path):
    @esjax.register("net")
    class Net(esjax.Policy):
        params: dict
        name_of_run: str = "=1+1"
        activation: object = jnp.tanh

        def __call__(self, env, state, key):
            return state.queues

    policy = Net({"layers": [(jax.random.normal(KEY, (2, 3)), jnp.zeros(3, jnp.bfloat16))], "n": 2})
    esjax.save_policy(policy, "net.npz")
    assert_same(esjax.load_policy("net.npz"), policy)
    with pytest.raises(esjax.InputError, match=r"policy.activation: is a .*cannot hold"):
        esjax.save_policy(Net({}, activation=lambda x: x), "net.npz")

    stored = dict(np.load("net.npz"))
    header = json.loads(str(stored["header"]))
    for change, cause in (
        ({"array0": np.zeros(5)}, "of shape"),
        ({"header": json.dumps(header | {"fields": {}})}, "params: is a field"),
        ({"header": json.dumps(header | {"kind": "os.system"})}, "not registered"),
    ):
        np.savez("edited.npz", **stored | change)
        with pytest.raises(esjax.InputError, match=cause):
            esjax.load_policy("edited.npz")


def test_an_entry_point_is_loaded(tmp_path):
    info = tmp_path / "mine-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[esjax.plugins]\ngood = mine\nbad = absent_module\n")
    sys.path.append(str(tmp_path))
    with pytest.warns(UserWarning, match="absent_module"):
        plugins.load_entry_points.__wrapped__()
    assert registry.KINDS["above"].cls.__module__ == "mine"
    del sys.modules["mine"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"above"', '"greedy"', "line 4: InputError: name: 'greedy' is taken"),
        ("level: float", "name: float", "Above.name: is a key of every"),
        ('("above")', "", "name: must be a word"),
        ("import esjax", "import esjax(", "SyntaxError"),
    ],
)
def test_a_faulty_plugin_gets_one_line(old, new, message, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(PLUGIN.replace(old, new))
    assert run(tmp_path, '[[policy]]\nkind = "above"', "--plugin", "mine.py") == 2
    assert message in capsys.readouterr().err
