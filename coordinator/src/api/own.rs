//! The body of a daemon's request, once all that it speaks for is known to be that daemon's.

use axum::extract::{FromRequest, FromRequestParts, Request};
use serde::de::DeserializeOwned;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;

use super::App;
use crate::catalogue::Claimed::{self, Lease, Library, Mount, Move, OwnMove, Session, Volume};

pub(super) struct Own<T>(pub T);

pub(super) trait Claims: DeserializeOwned + Send + 'static {
    fn claims(&self) -> Vec<Claimed<'_>>;
}

impl<T: Claims> FromRequest<App> for Own<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, app: &App) -> Result<Self, Problem> {
        let (mut parts, body) = request.into_parts();
        let app = App::from_request_parts(&mut parts, app).await?;
        let Body::<T>(body) = Body::from_request(Request::from_parts(parts, body), &app).await?;
        Ok(Self(
            app.call(move |catalogue| catalogue.check_claims(&body.claims()).map(|()| body))
                .await?
                .0,
        ))
    }
}

macro_rules! claims {
    ($($type:ty => |$it:ident| $claims:expr;)+) => {$(
        impl Claims for $type {
            fn claims(&self) -> Vec<Claimed<'_>> {
                let $it = self;
                $claims.into_iter().collect()
            }
        }
    )+};
}

claims! {
    Heartbeat => |it| it.presence.volumes.iter().map(|it| Volume(it.id)).chain([Session(it.session)]);
    ClaimRequest => |it| [Session(it.session), Volume(it.volume)];
    NotesRequest => |it| [Session(it.session), Volume(it.volume)];
    Report => |it| it.lease.map(Lease).into_iter().chain([Volume(it.volume)]);
    Reads => |it| [Volume(it.volume)];
    TreeRequest => |it| [Volume(it.volume)];
    PartReport => |it| [Volume(it.part.volume)];
    Sightings => |it| [Volume(it.part.volume)];
    Foundlings => |it| [Volume(it.part.volume)];
    VolumeContents => |it| [Volume(it.part.volume)];
    MountRequest => |it| [Session(it.session)];
    MountClaimRequest => |it| [Mount(it.mount)];
    MountReport => |it| it.lease.map(Lease).into_iter().chain([Mount(it.mount)]);
    MountEnd => |it| [Mount(it.mount)];
    TapeContents => |it| [Mount(it.mount)];
    MoveRequest => |it| [Library(&it.library)];
    OutcomeRequest => |it| [Move(it.id)];
    RobotRequest => |it| it.done.iter().map(|it| OwnMove(it.id)).chain([Session(it.session)]);
}
