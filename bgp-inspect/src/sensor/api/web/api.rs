//! The JSON API. Each answer is made of short questions to the sensor, between which the sensor goes on inspecting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bgp_inspect_engine::engine::search::RouteQuery;
use bgp_inspect_engine::engine::violations::RouteSearch;
use bgp_inspect_engine::records::{Glance, Record};
use bgp_inspect_output::control::{Ask, Request};
use bgp_inspect_output::page;
use bgp_inspect_output::page::impact::ImpactQuery;
use bgp_inspect_output::page::{impact, overview, variants};
use bgp_inspect_wire::address::parse_network;
use foldhash::HashMap;
use hyper::body::Bytes;
use hyper::{StatusCode, Uri, header};
use tokio::sync::{Mutex, Semaphore};

use super::response::{HttpResponse, refuse, respond, with_header};
use crate::config::Config;
use crate::sensor::api::questions::Questions;

const JSON: &str = "application/json";
/// However many clients are looking, an answer is used again for a second, or for ten times as long as it took to make.
const FRESH: Duration = Duration::from_secs(1);
const THRIFT: u32 = 10;
const LONGEST_USE: Duration = Duration::from_secs(10);
/// The answers that are worked on at once. One worker is the overview's own: the page takes a late overview to mean that
/// the sensor has stopped.
pub const WORKERS: usize = 3;
const PATHS: &str = "overview, stats, alerts, peerings, routers, events, rates, violations, variants, case, evidence, impact, trace, rpki, \
    silences and rules";

/// An answer, and until when it is used.
type Cached<T> = Mutex<Option<(T, Instant)>>;

pub struct Api {
    questions: Questions,
    workers: Arc<Semaphore>,
    overview_worker: Arc<Semaphore>,
    rules: Bytes,
    overview: Cached<Arc<(Bytes, Glance)>>,
    impact: Cached<Bytes>,
    rpki: Cached<Bytes>,
}

fn json(value: &impl serde::Serialize) -> Result<Bytes> {
    Ok(serde_json::to_vec(value)?.into())
}

/// `work` is not begun while the answer in the cache is fresh.
async fn cached<T: Clone>(cache: &Cached<T>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut cache = cache.lock().await;
    if let Some((answer, _)) = cache.as_ref().filter(|(_, until)| Instant::now() < *until) {
        return Ok(answer.clone());
    }
    let began = Instant::now();
    let answer = work.await?;
    *cache = Some((answer.clone(), Instant::now() + (began.elapsed() * THRIFT).clamp(FRESH, LONGEST_USE)));
    Ok(answer)
}

fn search_routes(ask: &dyn Ask, mut query: HashMap<String, String>) -> Result<Vec<Record>> {
    let search = RouteSearch { alert: query.remove("alert"), text: Some(query.remove("search").unwrap_or_default()) };
    Ok(ask.all(&Request::Violations { from: query.remove("from"), search: Some(search) })?)
}

impl Api {
    pub fn new(questions: Questions, config: &Config) -> Result<Self> {
        Ok(Self {
            questions,
            workers: Arc::new(Semaphore::new(WORKERS - 1)),
            overview_worker: Arc::new(Semaphore::new(1)),
            rules: json(&page::rules(&config.engine))?,
            overview: Mutex::default(),
            impact: Mutex::default(),
            rpki: Mutex::default(),
        })
    }

    async fn work<T: Send + 'static>(&self, work: impl FnOnce(&dyn Ask) -> Result<T> + Send + 'static) -> Result<T> {
        self.work_on(&self.workers, work).await
    }

    async fn work_on<T: Send + 'static>(
        &self,
        workers: &Arc<Semaphore>,
        work: impl FnOnce(&dyn Ask) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let questions = self.questions.clone();
        let place = Arc::clone(workers).acquire_owned().await?;
        tokio::task::spawn_blocking(move || {
            let _place = place;
            work(&questions)
        })
        .await?
    }

    /// The whole overview, or one of its lists.
    async fn overview(&self, name: &str) -> Result<Bytes> {
        let gather = |ask: &dyn Ask| {
            let glance = overview::gather(Vec::new(), overview::AlertHistory::default(), ask)?;
            Ok(Arc::new((json(&glance)?, glance)))
        };
        let (whole, glance) = &*cached(&self.overview, self.work_on(&self.overview_worker, gather)).await?;
        match name {
            "stats" => json(&glance.summary),
            "alerts" => json(&glance.alerts),
            "peerings" => json(&glance.peerings),
            "routers" => json(&glance.routers),
            "events" => json(&glance.events),
            "rates" => json(&glance.rates),
            "silences" => json(&glance.silences),
            _ => Ok(whole.clone()),
        }
    }

    async fn impact(&self, query: ImpactQuery) -> Result<Bytes> {
        let is_whole = query == ImpactQuery::default();
        let work = self.work(move |ask| json(&impact::gather(ask, &query, |_| {})?));
        if is_whole { cached(&self.impact, work).await } else { work.await }
    }

    async fn evidence(&self, alert: String) -> Result<HttpResponse> {
        let case = self.work(|ask| Ok(ask.all(&Request::Evidence { alert })?)).await?.pop();
        let Some(Record::Evidence(case)) = case else {
            return Ok(refuse(StatusCode::NOT_FOUND, "no alert of that name has a message that is kept"));
        };
        let response = respond(StatusCode::OK, "application/x-pcapng", case.evidence);
        Ok(with_header(response, header::CONTENT_DISPOSITION, "attachment; filename=evidence.pcapng"))
    }

    pub async fn answer(&self, uri: &Uri) -> HttpResponse {
        let mut query: HashMap<String, String> =
            form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        // An identity ends in a space if its peering has no scope, and nobody would type that.
        query
            .entry("alert".to_owned())
            .and_modify(|alert| alert.extend((alert.split(' ').count() == 3).then_some(' ')));
        let failure = |error: anyhow::Error| refuse(StatusCode::SERVICE_UNAVAILABLE, &format!("{error:#}"));
        let body = match (uri.path().strip_prefix("/api/v1/"), query.get("alert").cloned()) {
            (
                Some(
                    name @ ("overview" | "stats" | "alerts" | "peerings" | "routers" | "events" | "rates" | "silences"),
                ),
                _,
            ) => self.overview(name).await,
            (Some("violations"), _) => self.work(|ask| json(&search_routes(ask, query)?)).await,
            (Some("case"), Some(alert)) => self.work(|ask| json(&ask.all(&Request::Evidence { alert })?)).await,
            (Some("variants"), Some(alert)) => self.work(|ask| json(&variants::standing(alert, ask)?)).await,
            (Some("evidence"), Some(alert)) => return self.evidence(alert).await.unwrap_or_else(failure),
            (Some("case" | "variants" | "evidence"), None) => {
                return refuse(StatusCode::BAD_REQUEST, "name the alert, as in ?alert=as-set+192.0.2.1+192.0.2.2");
            }
            (Some("impact"), _) => {
                let routes = RouteQuery::parse(&query.remove("search").unwrap_or_default());
                self.impact(ImpactQuery { router: query.remove("router"), routes }).await
            }
            (Some("trace"), _) => match query.get("prefix").map(|text| parse_network(text.trim())) {
                Some(Ok(prefix)) => self.work(move |ask| json(&ask.all(&Request::Trace { prefix })?)).await,
                _ => return refuse(StatusCode::BAD_REQUEST, "name a prefix or an address, as in ?prefix=192.0.2.0/24"),
            },
            (Some("rpki"), _) => cached(&self.rpki, self.work(|ask| json(&ask.all(&Request::RpkiTotals)?))).await,
            (Some("rules"), _) => Ok(self.rules.clone()),
            _ => {
                return refuse(
                    StatusCode::NOT_FOUND,
                    &format!("bgp-inspect serves /, /metrics, /healthz, and under /api/v1/: {PATHS}"),
                );
            }
        };
        body.map_or_else(failure, |body| respond(StatusCode::OK, JSON, body))
    }
}
