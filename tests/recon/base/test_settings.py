import pickle
import tomllib

import pydantic
import pytest

from recon.base.errors import InputError
from recon.base.settings import Settings
from recon.settings import ReconSettings, recon_values
from validation import Config


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "settings.toml").write_text(text, encoding)
    return Config.from_toml(tmp_path / "settings.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_sets_only_what_it_names(tmp_path, encoding):
    assert load(tmp_path, "[lms]\r\nmin_use_hits = 9\r\n", encoding) == Config().changed(lms={"min_use_hits": 9})


def test_the_printed_settings_read_back(tmp_path):
    config = Config().changed(
        input={"columns": {"hit_pmt": "pmt id"}}, simulation={"muons": {"direction_deg": (10, 20)}}
    )
    assert load(tmp_path, config.to_toml()) == config


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[lms]\nmin_use_hit = 9", "did you mean lms.min_use_hits"),
        ("refractive_index = 1.4", "did you mean lms.refractive_index"),
        ("[lms]\nrefractive_index = 0.9", "greater than 1"),
        ("[lms]\nrefractive_index = 1,4", "decimals with a point"),
        ("[switches]\nupwards = true", "unknown setting switches.upwards; did you mean switches.upward"),
        ("[switches]\nmax_tracks = 0", "switches.max_tracks = 0"),
        ("switches = 1", "switches = 1"),
        ("lms = 1\n[switches]\nupward = true", "lms = 1"),
        ("[switches]\nmax_tracks = 2\n[lms]\nmax_tracks = 3", r"settings.toml: switches.max_tracks is 2, but lms"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("values", "cause"),
    [({"lms": {"min_use_hits": 1}}, "lms.min_use_hits = 1"), ({"lsm": {}}, "did you mean lms")],
)
def test_settings_that_are_made_directly_raise_our_error_which_is_pydantics_too(values, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Config(**values)
    assert isinstance(caught.value, pydantic.ValidationError)
    assert caught.value.errors()[0]["loc"][0] in values
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, InputError) and str(copy) == str(caught.value)


@pytest.mark.parametrize("section", ["switches", "lms"])
def test_a_switch_is_the_same_under_either_section(tmp_path, section):
    config = load(tmp_path, f"[{section}]\nmax_tracks = 2\n")
    assert (config.switches.max_tracks, config.lms.max_tracks) == (2, 2)
    assert config == Config(**{section: {"max_tracks": 2}})
    assert tomllib.loads(config.to_toml(only_set=True)) == {"switches": {"max_tracks": 2}}
    assert "max_tracks" not in tomllib.loads(config.to_toml())["lms"]
    # Older revisions, which regress runs, know only [lms].
    assert recon_values(config, only_set=True) == {"lms": {"max_tracks": 2}}


@pytest.mark.parametrize("first", ["switches", "lms"])
@pytest.mark.parametrize("second", ["switches", "lms"])
def test_a_later_value_of_a_switch_replaces_an_earlier_one(first, second):
    config = Config().changed(**{first: {"upward": True, "use_ads": True}}).changed(**{second: {"upward": False}})
    assert (config.switches.upward, config.switches.use_ads) == (False, True)


@pytest.mark.parametrize(("switches", "lms"), [(True, False), (False, True)])
def test_a_printed_default_does_not_undo_a_switch_in_the_other_section(switches, lms):
    assert Config(switches={"upward": switches}, lms={"upward": lms}).switches.upward


def test_a_light_models_path_counts_from_the_settings_file(tmp_path):
    assert load(tmp_path, "[likelihood]\nmodel_file = 'm.npz'").likelihood.model_file == str(tmp_path / "m.npz")


def test_every_setting_is_documented():
    def undocumented(section):
        for name, field in type(section).model_fields.items():
            value = getattr(section, name)
            if isinstance(value, Settings):
                yield from undocumented(value)
            elif not field.description:
                yield name

    assert list(undocumented(Config())) == []


def test_recon_takes_only_its_own_sections_from_a_config():
    config = Config().changed(lms={"min_use_hits": 9}, simulation={"light": "realistic"})
    assert recon_values(config, only_set=True) == {"lms": {"min_use_hits": 9}}
    assert recon_values(config) == ReconSettings().changed(lms={"min_use_hits": 9}).model_dump()


def test_direct_light_lowers_the_thresholds_unless_they_are_set():
    assert Config().for_light("direct").lms.min_total_charge_pe == 60
    assert Config().for_light("realistic").lms.min_total_charge_pe == 300
    assert Config().changed(lms={"min_total_charge_pe": 300}).for_light("direct").lms.min_total_charge_pe == 300


def test_the_switches_override_those_that_a_given_section_lms_holds():
    assert not Config(lms=Config(switches={"upward": True}).lms, switches={"upward": False}).switches.upward


def test_every_attribute_is_a_section():
    assert all(isinstance(section, Settings) for _, section in Config())


def test_settings_may_stand_for_their_values():
    config = Config(switches={"upward": True})
    assert Config.from_values(config).to_toml(only_set=True) == config.to_toml(only_set=True)


def test_what_is_no_dictionary_is_bad_input():
    with pytest.raises(InputError, match="valid dictionary"):
        Config.from_values(None)
