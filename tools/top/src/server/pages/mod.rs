// SPDX-License-Identifier: GPL-2.0

//! The web pages. They only read, and load nothing from elsewhere.
//!
//! All lie in one folder and link to each other by relative paths, so that a proxy can put them below any path.

mod lists;
mod password;
mod plot;

pub use password::Password;

use super::{plain, respond, Response};
use crate::locked;
use crate::monitor::{absence, Identity, Kind, Network};
use crate::report::Report;
use anyhow::Result;
use hyper::header::{self, HeaderValue};
use hyper::{Request, StatusCode};
use lists::{link, List};
use minijinja::{context, Environment, Value};
use std::sync::Mutex;
use std::time::Duration;

/// A page that is open asks again every few seconds, and so keeps its subject watched.
const WATCH: Duration = Duration::from_secs(30);
const POLICY: &str =
    "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const NEEDS_PASSWORD: &str =
    "The pages show names, and so beyond loopback they need dualpi2-top's --password-file.";

pub struct Pages {
    /// It escapes all values, as its templates' names end in `.html`.
    templates: Environment<'static>,
    password: Option<Password>,
    is_local: bool,
}

fn with_header(mut response: Response, name: header::HeaderName, value: &'static str) -> Response {
    response
        .headers_mut()
        .insert(name, HeaderValue::from_static(value));
    response
}

impl Pages {
    pub fn new(password: Option<Password>, is_local: bool) -> Result<Self> {
        let mut templates = Environment::new();
        templates.set_trim_blocks(true);
        templates.set_lstrip_blocks(true);
        templates.add_template("page.html", include_str!("page.html"))?;
        templates.add_template("subject.html", include_str!("subject.html"))?;
        if !is_local && password.is_none() {
            dualpi2_records::tell(format!(
                "dualpi2-top: only /metrics is served. {NEEDS_PASSWORD}"
            ));
        }
        Ok(Self {
            templates,
            password,
            is_local,
        })
    }

    pub fn answer<B>(&self, request: &Request<B>, network: &Mutex<Network>) -> Result<Response> {
        let response = match &self.password {
            None if !self.is_local => plain(StatusCode::FORBIDDEN, NEEDS_PASSWORD),
            Some(password) if !password.is_in(request.headers()) => with_header(
                plain(
                    StatusCode::UNAUTHORIZED,
                    "Give any user's name, and the password.",
                ),
                header::WWW_AUTHENTICATE,
                "Basic realm=\"dualpi2\", charset=\"UTF-8\"",
            ),
            _ => self.route(
                request.uri().path(),
                request.uri().query().unwrap_or_default(),
                network,
            )?,
        };
        let headers = [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        Ok(headers
            .into_iter()
            .fold(response, |response, (name, value)| {
                with_header(response, name, value)
            }))
    }

    fn route(&self, path: &str, query: &str, network: &Mutex<Network>) -> Result<Response> {
        let field = |name| {
            let value = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name);
            value
                .map(|(_, value)| value.into_owned())
                .unwrap_or_default()
        };
        let name = path.trim_start_matches('/');
        match (name, Kind::ALL.into_iter().find(|kind| kind.name() == name)) {
            ("style.css", _) => Ok(respond(
                StatusCode::OK,
                "text/css",
                include_str!("style.css"),
            )),
            ("refresh.js", _) => Ok(respond(
                StatusCode::OK,
                "text/javascript",
                include_str!("refresh.js"),
            )),
            ("", _) => {
                let network = locked(network);
                let warning = &network.blindness;
                let values =
                    context!(title => "The network", lists => lists::overview(&network), warning);
                drop(network);
                self.render(StatusCode::OK, "page.html", values)
            }
            ("search", _) => self.search(&field("q"), network),
            (_, Some(kind)) => self.subject(
                &Identity {
                    kind,
                    interface: field("on"),
                    id: field("id"),
                },
                network,
            ),
            _ => Ok(plain(StatusCode::NOT_FOUND, "There is no such page.")),
        }
    }

    fn render(&self, status: StatusCode, template: &str, values: Value) -> Result<Response> {
        let page = self.templates.get_template(template)?.render(values)?;
        Ok(respond(status, "text/html; charset=utf-8", page))
    }

    /// A single match leads straight to its page.
    fn search(&self, query: &str, network: &Mutex<Network>) -> Result<Response> {
        let network = locked(network);
        let found = network.find(query);
        if let [only] = found[..] {
            let mut response = plain(StatusCode::SEE_OTHER, "");
            response
                .headers_mut()
                .insert(header::LOCATION, link(&only.identity).try_into()?);
            return Ok(response);
        }
        if !found.is_empty() {
            let lists = [List::new("Matches", &network, found)];
            drop(network);
            return self.render(
                StatusCode::OK,
                "page.html",
                context!(title => "Search", query, lists),
            );
        }
        let nearest = List::new("The nearest", &network, network.nearest(query));
        let interfaces = network.interfaces();
        drop(network);
        let absence = absence(query, &interfaces);
        let lists = Vec::from_iter(absence.may_be_typo.then_some(nearest));
        let values = context!(title => "Search", query, warning => absence.sentence, lists);
        self.render(StatusCode::OK, "page.html", values)
    }

    fn subject(&self, identity: &Identity, network: &Mutex<Network>) -> Result<Response> {
        let mut network = locked(network);
        let Some(subject) = network.subjects.get(&identity.number()) else {
            let warning = format!(
                "There is no {} {} on {} now.",
                identity.kind.name(),
                identity.id,
                identity.interface
            );
            return self.render(
                StatusCode::NOT_FOUND,
                "page.html",
                context!(title => "Not found", warning),
            );
        };
        let report = Report::in_full(&network, subject);
        let plots = plot::all(&network, subject, report.sides());
        let mut lists = vec![List::new(
            report.above_title(),
            &network,
            network.above(subject),
        )];
        lists.extend(lists::below(&network, subject));
        network.watch(identity.number(), WATCH);
        drop(network);
        let report = report.with_plan();
        let values = context! {
            title => report.title(),
            details => report.details(),
            tables => [report.round_trips(), report.traffic()],
            is_fault => report.limit.is_fault(),
            report,
            plots,
            lists,
        };
        self.render(StatusCode::OK, "subject.html", values)
    }
}
