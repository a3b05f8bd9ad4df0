//! Serves `GET /metrics` on `metrics-port`, one request a connection. Owned by the control core.

mod exposition;

use super::Control;
use super::survey::Survey;
use crate::config::{Config, Policy};
use crate::runtime::{Completion, Socket};
use crate::server::StartError;
use crate::server::clients::Outbound;
use crate::server::context::{Context, Token};
use crate::server::listeners::{Arrival, Listeners};
use bytes::BytesMut;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const SCRAPERS_MAX: usize = 32;
const REQUEST_BYTES_MAX: usize = 8 * 1024;
const HEADERS_MAX: usize = 64;
const SCRAPE_TIME_MAX: Duration = Duration::from_secs(10);

pub struct MetricsServer {
    listeners: Listeners,
    scrapers: BTreeMap<u64, Scraper>,
    last_id: u64,
    /// Those that the survey under way will answer.
    waiting: Vec<u64>,
    is_surveying: bool,
}

struct Scraper {
    socket: Socket,
    outbound: Outbound,
    opened_at: Instant,
}

impl Drop for Scraper {
    fn drop(&mut self) {
        self.socket.close();
    }
}

impl MetricsServer {
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        let listeners = Listeners::on_port(config.metrics_port, config)?;
        Ok(Self { listeners, scrapers: BTreeMap::new(), last_id: 0, waiting: Vec::new(), is_surveying: false })
    }

    pub(super) fn tick(&mut self, context: &mut Context) {
        self.scrapers.retain(|_, scraper| context.now - scraper.opened_at < SCRAPE_TIME_MAX);
        self.listeners.resume(&mut context.ring, Token::MetricsListener);
    }

    pub(super) fn accept(&mut self, index: usize, context: &mut Context) {
        let token = Token::MetricsListener(index);
        for Arrival { socket, .. } in self.listeners.accept(index, &context.config, &mut context.ring, token) {
            // The oldest makes way, so that idle connections cannot keep a scraper out.
            if self.scrapers.len() == SCRAPERS_MAX {
                self.scrapers.pop_first();
            }
            self.last_id += 1;
            context.ring.receive(
                Token::Scraper(self.last_id),
                &socket,
                BytesMut::with_capacity(REQUEST_BYTES_MAX),
                false,
            );
            self.scrapers
                .insert(self.last_id, Scraper { socket, outbound: Outbound::default(), opened_at: context.now });
        }
    }

    pub(super) fn handle_completion(&mut self, id: u64, completion: Completion, context: &mut Context) {
        let Some(scraper) = self.scrapers.get_mut(&id) else { return };
        match completion {
            Completion::Received(input, Ok(1..)) => match judge(&input) {
                None => context.ring.receive(Token::Scraper(id), &scraper.socket, input, true),
                Some(Ok(())) => self.await_survey(id, context),
                Some(Err(status)) => self.respond(id, status, "Metrics are at GET /metrics.\n", context),
            },
            Completion::Sent(Ok(count)) if count < scraper.outbound.unsent_bytes() => {
                scraper.outbound.handle(completion);
                scraper.outbound.flush(Token::Scraper(id), &scraper.socket, Policy::No, context);
            }
            _ => _ = self.scrapers.remove(&id),
        }
    }

    fn await_survey(&mut self, id: u64, context: &Context) {
        self.waiting.retain(|other| self.scrapers.contains_key(other));
        self.waiting.push(id);
        if std::mem::replace(&mut self.is_surveying, true) {
            return;
        }
        Survey::take(context, true, |survey| {
            let text = exposition::write(survey);
            survey.context.shared.tell_control(move |Control { metrics, .. }, context| {
                metrics.is_surveying = false;
                std::mem::take(&mut metrics.waiting)
                    .into_iter()
                    .for_each(|id| metrics.respond(id, "200 OK", &text, context));
            });
        });
    }

    fn respond(&mut self, id: u64, status: &str, body: &str, context: &mut Context) {
        let Some(scraper) = self.scrapers.get_mut(&id) else { return };
        let headers =
            format!("Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close", body.len());
        scraper.outbound.push(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").into());
        scraper.outbound.flush(Token::Scraper(id), &scraper.socket, Policy::No, context);
    }
}

/// `None` while more of the request is to come. An error is the status to answer with.
fn judge(input: &[u8]) -> Option<Result<(), &'static str>> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(input) {
        Ok(httparse::Status::Partial) if input.len() < REQUEST_BYTES_MAX => return None,
        Ok(httparse::Status::Partial) => Err("431 Request Header Fields Too Large"),
        Err(_) => Err("400 Bad Request"),
        Ok(_) if request.path.and_then(|path| path.split('?').next()) != Some("/metrics") => Err("404 Not Found"),
        Ok(_) if request.method != Some("GET") => Err("405 Method Not Allowed"),
        Ok(_) => Ok(()),
    })
}
