//! The rules as a list, as an explanation, and as the reference page. All three come from one text.

use std::io::{self, Write};

use bgp_inspect_engine::records::{RuleAbout, RuleRecord};
use bgp_inspect_engine::rules::{ALL, Condition, Rule, manual_entry, vendor_fixes};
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

/// The titles and paragraphs of an explanation. The first says what the alert means.
type Sections = Vec<(String, String)>;

fn sections(rule: &Rule) -> Sections {
    let (text, confirm) = (&rule.text, rule.confirm());
    let tried = [
        ("What is wrong", text.what),
        ("Why it matters", text.why),
        ("To confirm it", &confirm),
        ("Usual cause", text.cause),
        ("Fix on FRR", text.frr),
        ("Fix on BIRD", text.bird),
    ];
    let untried = vendor_fixes(rule).iter().map(|(vendors, fix)| {
        (format!("Fix on {} (not tried on a device)", join(vendors.iter().map(|vendor| vendor.name()), ", ")), *fix)
    });
    let tried = tried.into_iter().map(|(title, text)| (title.to_owned(), text));
    let all = tried.chain(untried).chain([("False alarm?".to_owned(), text.false_alarm)]);
    all.map(|(title, text)| (title, text.to_owned())).collect()
}

/// The meaning, without the short remedy that follows it in an alert.
fn gist(condition: Condition) -> &'static str {
    condition.meaning.split_once(": ").map_or(condition.meaning, |(gist, _)| gist)
}

fn condition_sections(condition: Condition) -> Sections {
    let (first, rest) = gist(condition).split_at(1);
    let what = format!("{}{rest}.", first.to_uppercase());
    let all =
        [("What is wrong", what.as_str()), ("To confirm it", condition.confirm), ("What to do", condition.remedy)];
    all.map(|(title, text)| (title.to_owned(), text.to_owned())).into()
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
    RuleRecord { rule: rule.id, id: rule.id, severity: level(rule, settings), confirm: rule.confirm(), about }
}

pub(crate) fn condition_record(condition: Condition, settings: &Settings) -> RuleRecord {
    let severity = condition.level(settings).map_or("off".to_owned(), |severity| severity.to_string());
    let about = RuleAbout::Sensor { what: condition.meaning, remedy: condition.remedy };
    RuleRecord { rule: condition.id, id: condition.id, severity, confirm: condition.confirm.to_owned(), about }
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
    let (blind, others): (Vec<_>, Vec<_>) = Condition::all().partition(|condition| condition.is_blindness());
    for condition in others.into_iter().chain(blind) {
        let record = condition_record(condition, settings);
        match format {
            Format::Json => json_line(out, &record)?,
            Format::Text => writeln!(out, "{:<30} {:<8} {}", condition.id, record.severity, gist(condition))?,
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
    paragraphs(out, rule.id, &sections(rule))
}

pub fn explain_condition(
    out: &mut impl Write,
    condition: Condition,
    settings: &Settings,
    format: Format,
) -> io::Result<()> {
    let record = condition_record(condition, settings);
    if format == Format::Json {
        return json_line(out, &record);
    }
    writeln!(out, "{}  {}", condition.id, record.severity)?;
    paragraphs(out, condition.id, &condition_sections(condition))
}

fn paragraphs(out: &mut impl Write, id: &str, sections: &Sections) -> io::Result<()> {
    let options = textwrap::Options::new(80).initial_indent("  ").subsequent_indent("  ");
    let options = options.word_splitter(textwrap::WordSplitter::NoHyphenation);
    for (title, text) in sections {
        writeln!(out, "\n{title}\n{}", textwrap::fill(text, &options))?;
    }
    writeln!(out, "\nIn the manual\n  {}", manual_entry(id))
}

fn entry(out: &mut impl Write, id: &str, facts: &str, sections: &Sections) -> io::Result<()> {
    writeln!(out, "\n### {id}\n\n{}\n\n*{facts}*\n", sections[0].1)?;
    sections[1..].iter().try_for_each(|(title, text)| {
        writeln!(out, "- **{title}{}** {text}", if title.ends_with('?') { "" } else { ":" })
    })
}

/// The manual's page "When an alert fires".
pub fn markdown(out: &mut impl Write) -> io::Result<()> {
    let settings = Settings::default();
    writeln!(out, "# When an alert fires\n\n<!-- Written by `cargo xtask docs` from the rules' source files. -->\n")?;
    write!(out, "{}", include_str!("introduction.md"))?;
    let (blind, others): (Vec<_>, Vec<_>) = Condition::all().partition(|condition| condition.is_blindness());
    let link = |id: &str| format!("[{id}](#{id})");
    for (title, conditions) in [("Sessions and counts", others), ("When the sensor is blind", blind)] {
        writeln!(out, "\n## {title}\n\n{}", join(conditions.iter().map(|condition| link(condition.id)), ", "))?;
        for condition in conditions {
            let facts = format!("Severity: {}.", condition_record(condition, &settings).severity);
            entry(out, condition.id, &facts, &condition_sections(condition))?;
        }
    }
    writeln!(out, "\n## Faults in messages and routes\n\n{}", join(ALL.iter().map(|rule| link(rule.id)), ", "))?;
    for rule in ALL {
        let (level, sessions, action) = (level(rule, &settings), sessions(rule), rule.action.name());
        let facts =
            format!("Severity: {level}. Sessions: {sessions}. The receiver's action: {action}. {}.", rule.reference);
        entry(out, rule.id, &facts, &sections(rule))?;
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
