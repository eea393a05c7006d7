//! Real Chromium in a namespace, driven over `WebDriver`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use super::{Namespace, Process, folder, tool, wait_for, wait_until};

const PORT: u16 = 9515;
pub const TAB: char = '\u{e004}';
pub const ENTER: char = '\u{e007}';

pub struct Browser<'a> {
    namespace: &'a Namespace,
    pub driver: Process,
    session: String,
}

impl<'a> Browser<'a> {
    /// What it downloads goes to the driver's folder.
    pub fn start(namespace: &'a Namespace) -> Self {
        let (folder, mut command) = (folder(), namespace.command(tool("chromedriver")));
        command.arg(format!("--port={PORT}")).env("HOME", folder.path()).env("TMPDIR", folder.path());
        let mut browser =
            Self { namespace, driver: Process::start(&mut command, folder, None), session: String::new() };
        wait_until("chromedriver", || browser.request("GET", "/status", &json!({})).is_some());
        let options = json!({
            "args": ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-proxy-server", "--window-size=1280,900"],
            "prefs": {"download.default_directory": browser.driver.path("")},
        });
        let wanted = json!({"alwaysMatch": {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}});
        let made = browser.command("", &json!({"capabilities": wanted}));
        browser.session = format!("/{}", made["sessionId"].as_str().expect("a session"));
        browser
    }

    fn request(&self, method: &str, path: &str, body: &Value) -> Option<Value> {
        let mut stream = self.namespace.enter(|| TcpStream::connect(("127.0.0.1", PORT))).ok()?;
        let body = body.to_string();
        let head = format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.write_all((head + &body).as_bytes()).ok()?;
        let mut reply = BufReader::new(stream);
        let head: Vec<String> =
            reply.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let length =
            head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
        serde_json::from_reader::<_, Value>(reply.take(length?)).ok().map(|mut reply| reply["value"].take())
    }

    fn command(&self, path: &str, body: &Value) -> Value {
        let value = self.request("POST", &format!("/session{}{path}", self.session), body).expect("an answer");
        assert!(value.get("error").is_none(), "{path}: {}", value["message"]);
        value
    }

    pub fn open(&self, url: &str) {
        self.command("/url", &json!({"url": url}));
        self.wait_until_drawn();
    }

    pub fn back(&self) {
        self.command("/back", &json!({}));
    }

    pub fn reload(&self) {
        self.command("/refresh", &json!({}));
        self.wait_until_drawn();
    }

    fn wait_until_drawn(&self) {
        wait_until("the page to draw itself", || self.eval("'ready' in document.body.dataset") == true);
    }

    fn dev_tools(&self, name: &str, parameters: &Value) {
        self.command("/goog/cdp/execute", &json!({"cmd": name, "params": parameters}));
    }

    pub fn become_a_phone(&self) {
        let screen = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true});
        self.dev_tools("Emulation.setDeviceMetricsOverride", &screen);
    }

    /// `medium` is `screen` or `print`. The reader prefers dark colours.
    pub fn use_medium(&self, medium: &str) {
        let dark = json!({"name": "prefers-color-scheme", "value": "dark"});
        self.dev_tools("Emulation.setEmulatedMedia", &json!({"media": medium, "features": [dark]}));
    }

    /// Prints the page, and returns each value that an expression had meanwhile.
    pub fn print(&self, expression: &str) -> Vec<Value> {
        let script = format!(
            "const values = [];
            const note = () => values.push({expression});
            addEventListener('beforeprint', note);
            matchMedia('print').addEventListener('change', note);
            addEventListener('afterprint', () => window.printed = [...values]);"
        );
        self.command("/execute/sync", &json!({"script": script, "args": []}));
        // WebDriver's own command gives up after ten seconds, which a busy machine can need.
        self.dev_tools("Page.printToPDF", &json!({}));
        let mut values = self.eval("window.printed").as_array().expect("a print").clone();
        values.dedup();
        values
    }

    fn element(&self, selector: &str) -> String {
        let found = self.command("/element", &json!({"using": "css selector", "value": selector}));
        let id = found.as_object().and_then(|fields| fields.values().next()?.as_str());
        format!("/element/{}", id.expect("an element"))
    }

    pub fn click(&self, selector: &str) {
        self.command(&format!("{}/click", self.element(selector)), &json!({}));
    }

    /// Types over what a box holds.
    pub fn type_in(&self, selector: &str, text: &str) {
        self.eval(&format!("document.querySelector({selector:?}).select()"));
        self.command(&format!("{}/value", self.element(selector)), &json!({"text": text}));
    }

    pub fn eval(&self, expression: &str) -> Value {
        self.command("/execute/sync", &json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text of each element that a selector matches.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        super::strings(
            &self.eval(&format!("[...document.querySelectorAll({selector:?})].map(node => node.textContent)")),
        )
    }

    /// Waits for an element with these words in it, and returns all its text.
    pub fn wait_for(&self, selector: &str, words: &str) -> String {
        wait_for(&format!("{words:?} in {selector}"), || {
            self.texts(selector).into_iter().find(|text| text.contains(words))
        })
    }

    pub fn press(&self, keys: impl IntoIterator<Item = char>) {
        let strokes =
            keys.into_iter().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.command(
            "/actions",
            &json!({"actions": [{"type": "key", "id": "keys", "actions": strokes.collect::<Vec<_>>()}]}),
        );
    }

    /// Presses Tab until the focus is on an element that a selector matches.
    pub fn tab_to(&self, selector: &str) {
        let reached = (0..200).any(|_| {
            self.press([TAB]);
            self.eval(&format!("document.activeElement.matches({selector:?})")) == true
        });
        assert!(reached, "Tab never reaches {selector}");
    }

    /// Script errors, and whatever the content security policy has blocked.
    pub fn complaints(&self) -> Vec<Value> {
        self.command("/se/log", &json!({"type": "browser"})).as_array().expect("a log").clone()
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        self.request("DELETE", &format!("/session{}", self.session), &json!({}));
    }
}
