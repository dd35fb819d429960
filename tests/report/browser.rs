//! A page in Chromium, driven through the DevTools protocol on its standard input and output.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::children::spawn;

pub struct Browser {
    child: Child,
    replies: BufReader<ChildStdout>,
    url: String,
    session: Value,
    events: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(page: &Path) -> Self {
        let profile = TempDir::new().unwrap();
        let is_root = profile.path().metadata().unwrap().uid() == 0;
        // The protocol's pipes are descriptors 3 and 4, which only a shell can set up without `unsafe`.
        let mut command = Command::new("sh");
        command
            .args([
                "-c",
                r#"exec "${CHROMIUM:-chromium}" "$@" 3<&0 4>&1 </dev/null >/dev/null"#,
                "sh",
            ])
            .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"])
            .args(["--disable-background-networking", "--disable-component-update"])
            .args(["--disable-sync", "--remote-debugging-pipe", "--window-size=1400,1100"])
            .args(is_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child = spawn(&mut command);
        let replies = BufReader::new(child.stdout.take().unwrap());
        let (session, events) = (Value::Null, Vec::new());
        let url = format!("file://{}", page.display());
        let mut browser = Self { child, replies, url, session, events, _profile: profile };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        browser.session = browser.call("Target.attachToTarget", attach)["sessionId"].clone();
        for domain in ["Runtime", "Network", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({"url": browser.url}));
        browser.settle();
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut message = json!({"id": 1, "method": method, "params": params});
        if !self.session.is_null() {
            message["sessionId"] = self.session.clone();
        }
        // A browser that is gone shows as the end of its replies.
        let _ = write!(self.child.stdin.as_mut().unwrap(), "{message}\0");
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert!(bytes.pop().is_some(), "Chromium did not run; put it on PATH, or set CHROMIUM");
            let reply: Value = serde_json::from_slice(&bytes).unwrap();
            if reply["id"] == 1 {
                assert!(reply["error"].is_null(), "{method}: {reply}");
                return reply["result"].clone();
            }
            self.events.push(reply);
        }
    }

    pub fn eval(&mut self, script: &str) -> Value {
        let reply =
            self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}));
        assert!(reply["exceptionDetails"].is_null(), "{script}: {reply}");
        reply["result"]["value"].clone()
    }

    pub fn settle(&mut self) {
        let ready = "location.protocol == 'file:' && document.readyState == 'complete' \
                     && !document.querySelector('[aria-busy=true]')";
        let started = Instant::now();
        while self.eval(ready) != true {
            assert!(started.elapsed() < Duration::from_secs(60), "the page never finished");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn table(&mut self, id: &str) -> Vec<Vec<String>> {
        let script = format!("[...byId('{id}').rows].map(r => [...r.cells].map(c => c.innerText))");
        serde_json::from_value(self.eval(&script)).unwrap()
    }

    pub fn slide(&mut self, id: &str, value: usize) {
        self.eval(&format!(
            "byId('{id}').value = {value}; byId('{id}').dispatchEvent(new Event('input'))"
        ));
        self.settle();
    }

    /// Moves the mouse to these shares of a map's width and height.
    pub fn point(&mut self, [x, y]: [f64; 2]) {
        let mut event = self.eval(&format!(
            "(r => ({{x: r.x + {x} * r.width, y: r.y + {y} * r.height}}))\
             (document.querySelector('#map-estimate canvas').getBoundingClientRect())"
        ));
        event["type"] = "mouseMoved".into();
        self.call("Input.dispatchMouseEvent", event);
    }

    /// Drags the mouse between two places of the phasor plot.
    pub fn select(&mut self, from: [f64; 2], to: [f64; 2]) {
        for (kind, [g, s]) in [("mousePressed", from), ("mouseMoved", to), ("mouseReleased", to)] {
            let mut event = self.eval(&format!(
                "(r => ({{x: r.x + ({g} + 0.1) / 1.2 * r.width, y: r.y + (0.7 - {s}) / 0.8 * r.height, \
                 button: 'left'}}))(document.querySelector('.surface').getBoundingClientRect())"
            ));
            event["type"] = kind.into();
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    pub fn assert_clean(&mut self) {
        self.eval("0");
        for event in &self.events {
            let url = event["params"]["request"]["url"].as_str().unwrap_or("data:");
            assert!(url.starts_with("data:") || url == self.url, "{event}");
            assert_ne!(event["method"], "Runtime.exceptionThrown", "{event}");
            assert_ne!(event["params"]["entry"]["level"], "error", "{event}");
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Chromium shuts down, with all its processes, when the pipe closes.
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }
}
