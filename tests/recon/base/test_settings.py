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
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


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
