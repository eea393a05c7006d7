//! The rules as a list, as an explanation, and as the reference page. All three come from one text.

use std::io::{self, Write};

use bgp_inspect_engine::records::{RuleAbout, RuleRecord};
use bgp_inspect_engine::rules::{ALL, BlindSpot, Rule, vendor_fixes};
use bgp_inspect_engine::settings::Settings;
use bgp_inspect_wire::words::join;

use super::{Format, json_line};

fn level(rule: &Rule, settings: &Settings) -> String {
    rule.level(settings).map_or("off".to_owned(), |severity| severity.to_string())
}

fn sessions(rule: &Rule) -> String {
    let kinds =
        if rule.kinds.is_empty() { "all".to_owned() } else { join(rule.kinds.iter().map(|kind| kind.name()), ", ") };
    if rule.is_cross_session() { kinds + ", with --routes" } else { kinds }
}

fn sections(rule: &Rule) -> Vec<(String, &'static str)> {
    let text = &rule.text;
    let tried = [
        ("What is wrong", text.what),
        ("Why it matters", text.why),
        ("Usual cause", text.cause),
        ("Fix on FRR", text.frr),
        ("Fix on BIRD", text.bird),
    ];
    let untried = vendor_fixes(rule).iter().map(|(vendors, fix)| {
        (format!("Fix on {} (not tried on a device)", join(vendors.iter().map(|vendor| vendor.name()), ", ")), *fix)
    });
    let tried = tried.into_iter().map(|(title, text)| (title.to_owned(), text));
    tried.chain(untried).chain([("False alarm?".to_owned(), text.false_alarm)]).collect()
}

pub(crate) fn rule_record(rule: &Rule, settings: &Settings) -> RuleRecord {
    let text = &rule.text;
    let untried =
        vendor_fixes(rule).iter().flat_map(|(vendors, fix)| vendors.iter().map(|vendor| (vendor.key(), *fix)));
    let about = RuleAbout::Fault {
        reference: rule.reference,
        action: rule.action,
        session_kinds: rule.kinds.iter().map(|kind| kind.name()).collect(),
        needs_routes: rule.is_cross_session(),
        what: text.what,
        why: text.why,
        cause: text.cause,
        frr: text.frr,
        bird: text.bird,
        false_alarm: text.false_alarm,
        untried_fixes: untried.collect(),
    };
    RuleRecord { rule: rule.id, id: rule.id, severity: level(rule, settings), about }
}

pub(crate) fn blindness_record(spot: BlindSpot, settings: &Settings) -> RuleRecord {
    let severity = spot.level(settings).map_or("off".to_owned(), |severity| severity.to_string());
    RuleRecord { rule: spot.id, id: spot.id, severity, about: RuleAbout::Sensor { what: spot.meaning } }
}

pub fn list(out: &mut impl Write, settings: &Settings, format: Format) -> io::Result<()> {
    for rule in ALL {
        match format {
            Format::Json => json_line(out, &rule_record(rule, settings))?,
            Format::Text => {
                writeln!(
                    out,
                    "{:<30} {:<8} {:<17} {}",
                    rule.id,
                    level(rule, settings),
                    rule.reference,
                    sessions(rule)
                )?;
            }
        }
    }
    if format == Format::Text {
        writeln!(out, "\nThese alerts of a running sensor are no rules, and can be set and silenced in the same way:")?;
    }
    let (blind, others): (Vec<_>, Vec<_>) = BlindSpot::all().partition(|spot| spot.is_blindness());
    for spot in others.into_iter().chain(blind) {
        let record = blindness_record(spot, settings);
        match format {
            Format::Json => json_line(out, &record)?,
            Format::Text => writeln!(
                out,
                "{:<30} {:<8} {}",
                spot.id,
                record.severity,
                spot.meaning.split(": ").next().unwrap_or_default()
            )?,
        }
    }
    Ok(())
}

pub fn explain(out: &mut impl Write, rule: &Rule, settings: &Settings, format: Format) -> io::Result<()> {
    if format == Format::Json {
        return json_line(out, &rule_record(rule, settings));
    }
    writeln!(out, "{}  {}  {}", rule.id, level(rule, settings), rule.reference)?;
    writeln!(out, "Sessions: {}. The receiver's action: {}.", sessions(rule), rule.action.name())?;
    let options = textwrap::Options::new(80).initial_indent("  ").subsequent_indent("  ");
    let options = options.word_splitter(textwrap::WordSplitter::NoHyphenation);
    sections(rule).iter().try_for_each(|(title, text)| writeln!(out, "\n{title}\n{}", textwrap::fill(text, &options)))
}

pub fn explain_blindness(out: &mut impl Write, spot: BlindSpot, settings: &Settings, format: Format) -> io::Result<()> {
    let record = blindness_record(spot, settings);
    if format == Format::Json {
        return json_line(out, &record);
    }
    let opening = match spot {
        BlindSpot::SESSION_DOWN => "Routes are being lost",
        _ if spot.is_blindness() => "The sensor may be missing something",
        _ => "Routes have changed more than is usual",
    };
    let text = format!("{opening}: {}.", spot.meaning);
    writeln!(out, "{}  {}\n{}", spot.id, record.severity, textwrap::fill(&text, 80))
}

pub fn markdown(out: &mut impl Write) -> io::Result<()> {
    let settings = Settings::default();
    writeln!(out, "# Rules\n\n<!-- Written by `cargo xtask docs` from the rules' source files. -->\n")?;
    writeln!(out, "{}", include_str!("introduction.md"))?;
    writeln!(out, "| Rule | Severity | Sessions | Source |\n| --- | --- | --- | --- |")?;
    for rule in ALL {
        writeln!(
            out,
            "| [{0}](#{0}) | {1} | {2} | {3} |",
            rule.id,
            level(rule, &settings),
            sessions(rule),
            rule.reference
        )?;
    }
    for rule in ALL {
        let what = rule.text.what;
        writeln!(out, "\n## {}\n\n{what} The receiver's action: `{}`.\n", rule.id, rule.action.name())?;
        sections(rule).iter().skip(1).try_for_each(|(title, text)| {
            writeln!(out, "- **{title}{}** {text}", if title.ends_with('?') { "" } else { ":" })
        })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use bgp_inspect_engine::rules::RuleIndex;

    use super::*;

    fn explained(id: &str, format: Format) -> String {
        let mut out = Vec::new();
        explain(&mut out, RuleIndex::named(id).unwrap().rule(), &Settings::default(), format).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_vendors_fix_is_marked_as_not_tried() {
        let fix = "Remove `as-set` from `aggregate-address`.";
        let section = format!("Fix on IOS, IOS XR, NX-OS, EOS (not tried on a device)\n  {fix}\n");
        assert!(explained("as-set", Format::Text).contains(&section));
        let fixes = |id| {
            serde_json::from_str::<serde_json::Value>(&explained(id, Format::Json)).unwrap()["untried_fixes"].take()
        };
        assert_eq!(fixes("as-set")["nx_os"], fix);
        assert_eq!(fixes("as-loop"), serde_json::json!({}));
    }
}
