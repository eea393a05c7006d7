//! Builds the tree from statements in braces and from `set` commands.

use super::tokens::JunosToken;
use super::tree::{MAX_DEPTH, WordNode};
use crate::error::{Error, Result};

const COMMANDS: [&str; 13] = [
    "set",
    "delete",
    "deactivate",
    "activate",
    "protect",
    "unprotect",
    "annotate",
    "insert",
    "edit",
    "up",
    "rename",
    "copy",
    "wildcard",
];

const WITH_ONE_VALUE: [&str; 11] = [
    "type",
    "otc-local-role",
    "peer-as",
    "local-as",
    "local-address",
    "cluster",
    "description",
    "import",
    "export",
    "authentication-key",
    "hold-time",
];

const TAGS: [&str; 5] = ["inactive:", "active:", "replace:", "delete:", "protect:"];

/// Whether a path can bear on who a neighbour is. The rest of a configuration is not kept.
fn matters(path: &[&str]) -> bool {
    match path {
        ["groups" | "logical-systems" | "routing-instances" | "tenants", _, rest @ ..] => matters(rest),
        ["interfaces", _, "unit", _, "family", _, below, ..] => *below == "address",
        ["protocols" | "system" | "routing-options", below, ..] => {
            let wanted = ["bgp", "host-name", "autonomous-system", "confederation", "router-id"];
            wanted.contains(below) || below.starts_with("apply-groups")
        }
        [] | ["groups" | "logical-systems" | "routing-instances" | "tenants"] => true,
        [first, ..] => {
            ["interfaces", "interface", "protocols", "system", "routing-options", "when"].contains(first)
                || first.starts_with("apply-groups")
        }
    }
}

/// A typed command may set several things: `group G type internal neighbor X peer-as 1` gives a path for each.
fn settings<'a>(path: &[&'a str]) -> Vec<Vec<&'a str>> {
    let Some(start) = path.windows(2).position(|pair| pair == ["protocols", "bgp"]) else { return vec![path.to_vec()] };
    let mut scope = path[..start + 2].to_vec();
    let mut rest = &path[start + 2..];
    let mut paths = Vec::new();
    loop {
        let length = match rest {
            ["group" | "neighbor", _, ..] => {
                scope.extend(&rest[..2]);
                rest = &rest[2..];
                continue;
            }
            [keyword, _, _, ..] if WITH_ONE_VALUE.contains(keyword) => 2,
            ["passive" | "route-server-client" | "log-updown" | "private" | "alias", _, ..] => 1,
            _ => break,
        };
        paths.push([&scope, &rest[..length]].concat());
        rest = &rest[length..];
    }
    paths.push([&scope, rest].concat());
    paths
}

#[derive(Default)]
struct JunosStatement<'a> {
    line: usize,
    words: Vec<&'a str>,
    /// What stood in `[ ]`.
    list: Vec<&'a str>,
    in_list: bool,
}

#[derive(Default)]
struct TreeBuilder<'a> {
    root: WordNode,
    /// The path of the last `[edit]` line, and that of the last `show` command.
    edited: &'a [String],
    shown: &'a [String],
    /// The words of the open braces.
    path: Vec<&'a str>,
    /// For each open brace, its line and the length of `path` outside it.
    braces: Vec<(usize, usize)>,
    order: usize,
}

impl<'a> TreeBuilder<'a> {
    fn set(&mut self, path: &[&str], list: &[&str], line: usize) {
        let paths = list.iter().map(|item| [path, &[item]].concat()).chain(list.is_empty().then(|| path.to_vec()));
        for path in paths {
            self.order += 1;
            if matters(&path) {
                self.root.insert(&path, line, self.order);
            } else if path[0] == "groups" {
                // The group is defined, though it has nothing for us.
                self.root.insert(&path[..2], line, self.order);
            }
        }
    }

    fn command(&mut self, statement: &JunosStatement<'a>) -> Result<()> {
        let line = statement.line;
        let words = &statement.words[1..];
        // `display set` prints whole paths wherever it is run.
        let edited =
            if self.edited.first().is_some_and(|top| words.first() == Some(&&**top)) { &[] } else { self.edited };
        let path: Vec<&str> = edited.iter().map(String::as_str).chain(words.iter().copied()).take(MAX_DEPTH).collect();
        match statement.words[0] {
            "set" => {
                let mut paths = settings(&path);
                let last = paths.pop().unwrap_or_default();
                for path in paths {
                    self.set(&path, &[], line);
                }
                self.set(&last, &statement.list, line);
            }
            "delete" if statement.list.is_empty() => self.root.remove(&path),
            "delete" => statement.list.iter().for_each(|item| self.root.remove(&[&path[..], &[item]].concat())),
            verb @ ("deactivate" | "activate") => {
                if let Some(node) = self.root.get_mut(&path) {
                    node.inactive = (verb == "deactivate").then_some(line);
                }
            }
            verb @ ("edit" | "up" | "rename" | "copy" | "wildcard") if verb == "up" || !words.is_empty() => {
                return Err(Error::Unsupported(format!(
                    "line {line}: `{verb}` cannot be followed: give it the output of `show configuration | display set`"
                )));
            }
            _ => {}
        }
        Ok(())
    }

    /// A statement that ends in `;`, or with `opens` in `{`.
    fn statement(&mut self, statement: &JunosStatement<'a>, opens: bool) {
        let (tags, words) =
            statement.words.split_at(statement.words.iter().take_while(|word| TAGS.contains(word)).count());
        let context = self.edited.iter().chain(self.shown).map(String::as_str);
        let above: Vec<&str> = context.chain(self.path.iter().copied()).take(MAX_DEPTH).collect();
        let path: Vec<&str> = above.iter().chain(words).copied().take(MAX_DEPTH).collect();
        // A tag is for the whole statement, which its keyword and name stand for.
        let head = &path[..path.len().min(above.len() + 2)];
        if !words.is_empty() {
            if tags.contains(&"replace:") || tags.contains(&"delete:") {
                self.root.remove(head);
            }
            if !tags.contains(&"delete:") {
                self.set(&path, &statement.list, statement.line);
            }
            if tags.contains(&"inactive:")
                && let Some(node) = self.root.get_mut(head)
            {
                node.inactive = Some(statement.line);
            }
        }
        if opens {
            self.braces.push((statement.line, self.path.len()));
            self.path.extend(words);
        }
    }

    fn ensure_closed(&self) -> Result<()> {
        let Some((line, _)) = self.braces.last() else { return Ok(()) };
        Err(Error::Malformed(format!(
            "the brace on line {line} is never closed, so the text is cut short: copy it again, with `| no-more`"
        )))
    }
}

pub fn build(tokens: &[(usize, JunosToken)]) -> Result<WordNode> {
    let mut builder = TreeBuilder::default();
    let mut statement = JunosStatement::default();
    for (index, (line, token)) in tokens.iter().enumerate() {
        let is_command =
            builder.braces.is_empty() && statement.words.first().is_some_and(|verb| COMMANDS.contains(verb));
        match token {
            JunosToken::Word(word) if statement.in_list => statement.list.push(word),
            // No statement that is read goes on after its list.
            JunosToken::Word(_) if !statement.list.is_empty() => {}
            JunosToken::Word(word) => {
                if statement.words.is_empty() {
                    statement.line = *line;
                }
                statement.words.push(word);
            }
            JunosToken::Mark(bracket @ ('[' | ']')) => {
                statement.in_list = *bracket == '[' && !statement.words.is_empty();
            }
            JunosToken::EndOfLine | JunosToken::Mark(';') if is_command => {
                if statement.in_list {
                    return Err(Error::Malformed(format!(
                        "the list on line {line} is never closed: put its `]` on that line"
                    )));
                }
                builder.command(&std::mem::take(&mut statement))?;
            }
            JunosToken::Mark(_) if is_command => {}
            JunosToken::Mark('}') => {
                builder.statement(&std::mem::take(&mut statement), false);
                let Some((_, length)) = builder.braces.pop() else {
                    return Err(Error::Malformed(format!(
                        "the brace on line {line} closes nothing, so the start is missing: give the whole configuration"
                    )));
                };
                builder.path.truncate(length);
            }
            JunosToken::Mark(mark) => {
                statement.line = if statement.words.is_empty() { *line } else { statement.line };
                builder.statement(&std::mem::take(&mut statement), *mark == '{');
            }
            // Outside all braces, a line that is no statement is a greeting or a message.
            JunosToken::EndOfLine => {
                let goes_on = statement.words.last().is_some_and(|word| TAGS.contains(word))
                    || matches!(tokens.get(index + 1), Some((_, JunosToken::Mark('{'))));
                if builder.braces.is_empty() && !goes_on {
                    statement = JunosStatement::default();
                }
            }
            JunosToken::Edit(path) => {
                builder.ensure_closed()?;
                builder.edited = path;
                builder.shown = &[];
            }
            JunosToken::Prompt(path) => {
                builder.ensure_closed()?;
                builder.shown = path;
            }
        }
    }
    builder.ensure_closed()?;
    Ok(builder.root)
}
